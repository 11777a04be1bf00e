//! Turns what a survey heard into findings.

use std::time::Duration;

use gak_fabrics::{FabricOptions, Footprint};

use super::interface::{self, MTU};
use super::probe::Route;
use super::survey::{Doctor, Survey};
use super::{Check, Finding, Options};

pub(super) const MULTICAST: Check = Check("multicast");
const UNICAST: Check = Check("unicast");

/// With fewer rounds of probes than fit in this, a missing one proves nothing.
const ENOUGH: Duration = Duration::from_millis(700);

pub(super) fn judge(
    survey: &Survey,
    fabric: &FabricOptions,
    footprint: &Footprint,
    options: &Options,
) -> Vec<Finding> {
    let mut findings = vec![own_multicast(survey, fabric, footprint)];
    let packet_bytes = interface::packet_bytes(fabric, footprint);
    for doctor in survey.doctors.values() {
        findings.extend(path(doctor, fabric.multicast, packet_bytes));
    }
    for (peer, address) in &survey.peers {
        let ip = match address {
            Ok(address) => address.ip(),
            Err(why) => {
                let fix =
                    "correct `peers`, or name the interface that leads there with --interface";
                findings.push(UNICAST.fail(format!("peer {peer:?} {why}"), fix));
                continue;
            }
        };
        let mut heard = survey.doctors.values().map(|doctor| &doctor.address).chain(&survey.nodes);
        if ip != footprint.ip && !heard.any(|address| address.ip() == ip) {
            findings.push(UNICAST.fail(
                format!("peer {peer:?} does not answer, by unicast or by multicast"),
                format!(
                    "run `gak doctor` there at the same time (--wait 30 leaves time to); if you \
                     did, check the route, and that no firewall drops UDP port {}",
                    options.port
                ),
            ));
        }
    }
    findings
}

fn own_multicast(survey: &Survey, fabric: &FabricOptions, footprint: &Footprint) -> Finding {
    let (group, name) = (footprint.control.ip(), &footprint.interface);
    let firewall =
        format!("let UDP to {group} through this host's firewall; see `nft list ruleset`");
    let remote = survey.nodes.iter().filter(|node| node.ip() != footprint.ip).count();
    if !fabric.multicast {
        MULTICAST.skip("the settings turn multicast off")
    } else if let (Some(cause), false) = (&survey.refusal, survey.looped) {
        MULTICAST.fail(format!("this host's firewall or routes refuse to send: {cause}"), firewall)
    } else if !survey.looped {
        MULTICAST.fail("this host's firewall drops even its own multicast", firewall)
    } else if remote > 0 {
        let cluster = &fabric.cluster;
        MULTICAST
            .ok(format!("heard from {remote} of cluster {cluster:?}'s nodes on other machines"))
    } else if footprint.ip.is_loopback() || !survey.doctors.is_empty() {
        MULTICAST.ok(format!("works within this host, on {name}"))
    } else {
        MULTICAST.skip(
            "no other host was heard; run `gak doctor` on two at once, each with the other as --peer",
        )
    }
}

/// What is wrong between here and another doctor. The first fault explains those after it.
fn path(doctor: &Doctor, multicast: bool, packet_bytes: usize) -> Vec<Finding> {
    let (ip, theirs) = (doctor.address.ip(), usize::from(doctor.packet_bytes));
    let broken = |route| match (doctor.inbound.contains(route), doctor.outbound.contains(route)) {
        (true, true) => None,
        (true, false) => Some(format!("from here to {ip}")),
        (false, true) => Some(format!("from {ip} to here")),
        (false, false) => Some(format!("in either direction between here and {ip}")),
    };
    if doctor.heard_for < ENOUGH {
        return vec![
            UNICAST.warn(format!("{ip} was heard too briefly to judge"), "run both again"),
        ];
    }
    if broken(Route::Unicast).is_some() {
        // Without its unicast we lack its report, so the direction is not always known.
        return vec![UNICAST.fail(
            format!("unicast does not pass between here and {ip}, though it is heard"),
            "let UDP through both hosts' firewalls, and check the routes and rp_filter",
        )];
    }
    let size = match broken(Route::FullSize) {
        _ if theirs != packet_bytes => MTU.fail(
            format!("{ip} uses packets of {theirs} bytes, and this host of {packet_bytes}"),
            format!("give both one MTU, or set mtu = {} on every host", theirs.min(packet_bytes)),
        ),
        Some(way) => MTU.fail(
            format!("packets of {packet_bytes} bytes do not pass {way}, though small ones do"),
            "raise the MTU of the switch ports between them, or lower the mtu setting on every host",
        ),
        None => MTU.ok(format!("packets of {packet_bytes} bytes pass to and from {ip}")),
    };
    let reach = match broken(Route::Multicast) {
        _ if !multicast => UNICAST.ok(format!("works to and from {ip}")),
        Some(way) => MULTICAST.fail(
            format!("multicast does not pass {way}, though unicast does"),
            "give both the same --cluster; allow multicast and IGMP in firewalls and switches, \
             with a querier; across routers raise ttl; or set multicast = false and list peers",
        ),
        None => MULTICAST.ok(format!("works to and from {ip}")),
    };
    vec![reach, size]
}
