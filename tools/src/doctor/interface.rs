//! Checks of the network interface.

use gak_fabrics::{FabricOptions, Footprint};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags as Flags;

use super::{Check, Finding};

const INTERFACE: Check = Check("interface");
pub(super) const MTU: Check = Check("mtu");

/// The footprint comes too, if the interface is fit to try.
pub(super) fn check(fabric: &FabricOptions) -> (Finding, Option<Footprint>) {
    let footprint = Footprint::of(fabric);
    let name = match &footprint {
        Ok(footprint) => &footprint.interface,
        Err(_) => fabric.interface.as_deref().unwrap_or("lo"),
    };
    let all: Vec<_> = getifaddrs().into_iter().flatten().collect();
    let own = || all.iter().filter(|entry| entry.interface_name == name);
    let lacks = |flag| own().next().is_some_and(|entry| !entry.flags.contains(flag));
    let addressed = own().filter_map(|entry| entry.address).any(|address| {
        if fabric.ipv6 {
            address.as_sockaddr_in6().is_some()
        } else {
            address.as_sockaddr_in().is_some()
        }
    });
    let device = quoted(name);

    let fault = match &footprint {
        _ if lacks(Flags::IFF_UP) => {
            INTERFACE.fail(format!("{name} is down"), format!("ip link set {device} up"))
        }
        _ if lacks(Flags::IFF_LOWER_UP) && lacks(Flags::IFF_LOOPBACK) => INTERFACE.fail(
            format!("{name} has no carrier"),
            "check the cable and the port at its other end",
        ),
        Err(_) if own().next().is_some() && !addressed => INTERFACE.fail(
            format!("{name} has no {} address", if fabric.ipv6 { "IPv6" } else { "IPv4" }),
            format!("ip address add ADDRESS/PREFIX dev {device}"),
        ),
        Err(cause) => INTERFACE.fail(cause.to_string(), "correct the setting, such as --interface"),
        Ok(found) if found.ip.is_loopback() => {
            let detail =
                format!("{name} ({}): this machine only; --interface names another", found.ip);
            return (INTERFACE.ok(detail), footprint.ok());
        }
        Ok(_) if fabric.multicast && lacks(Flags::IFF_MULTICAST) => {
            let detail = format!("{name} has multicast turned off");
            let fix = format!("ip link set {device} multicast on");
            return (INTERFACE.warn(detail, fix), footprint.ok());
        }
        Ok(found) => return (INTERFACE.ok(format!("{name} ({}) is up", found.ip)), footprint.ok()),
    };
    (fault, None)
}

pub(super) fn mtu(fabric: &FabricOptions, footprint: &Footprint) -> Finding {
    let (name, own) = (&footprint.interface, footprint.mtu);
    let raise = |mtu| format!("ip link set {} mtu {mtu}", quoted(name));
    match fabric.mtu {
        Some(wanted) if wanted > own => MTU.fail(
            format!("the mtu setting is {wanted}, but {name} carries only {own}"),
            format!("set mtu = {own}, or run: {}", raise(wanted)),
        ),
        _ if own < 1280 => MTU.warn(
            format!("{name} carries only {own} bytes, so few updates fit a packet"),
            raise(1500),
        ),
        _ => MTU.ok(format!("packets of {} bytes fit {name}", packet_bytes(fabric, footprint))),
    }
}

/// The largest IP packet that a node would send.
pub(super) fn packet_bytes(fabric: &FabricOptions, footprint: &Footprint) -> usize {
    let usual = if footprint.ip.is_loopback() { 1500 } else { footprint.mtu };
    fabric.mtu.unwrap_or(usual).min(footprint.mtu)
}

/// A name as one word of a shell command, since fixes are pasted into one.
fn quoted(name: &str) -> String {
    if name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        return name.into();
    }
    format!("'{}'", name.replace('\'', r"'\''"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_odd_interface_name_stays_one_word_in_a_fix() {
        assert_eq!(super::quoted("eth0.7"), "eth0.7");
        assert_eq!(super::quoted("a;b'$c"), r"'a;b'\''$c'");
    }
}
