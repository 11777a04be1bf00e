//! Gateways on real nodes and sockets, all on loopback.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use gak_agent::dis::{Counts, Gateway, Sockets};
use gak_node::{Config, Handle, Node};
use socket2::{Domain, Socket, Type};

use crate::exercise::viewer;
use crate::pdus::*;

const DEADLINE: Duration = Duration::from_secs(60);
const LOOPBACK: Ipv4Addr = Ipv4Addr::LOCALHOST;

/// A simulator, and a gateway that passes it everything.
struct Site {
    socket: UdpSocket,
    gateway: SocketAddr,
    node: Handle,
    thread: JoinHandle<Counts>,
}

impl Site {
    /// On a broadcast or multicast `address`, both send and listen on one port, as on a LAN.
    fn new(cluster: &str, address: Ipv4Addr) -> Self {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        socket.bind(&SocketAddr::from((address, 0)).into()).unwrap();
        socket.set_reuse_address(address != LOOPBACK).unwrap();
        socket.set_broadcast(true).unwrap();
        socket.set_multicast_if_v4(&LOOPBACK).unwrap();
        socket.set_read_timeout(Some(DEADLINE)).unwrap();
        if address.is_multicast() {
            socket.join_multicast_v4(&address, &LOOPBACK).unwrap();
        }
        let socket = UdpSocket::from(socket);
        let forward = socket.local_addr().unwrap();
        let listen = if address == LOOPBACK { (LOOPBACK, 0).into() } else { forward };

        let sockets = Sockets::open(listen, forward, LOOPBACK).unwrap();
        let joined = Node::join(&Config::new(cluster)).unwrap();
        let (gateway, node) = (sockets.address(), joined.handle());
        let running = Gateway::new(joined, sockets, viewer()).unwrap();
        node.wait_live(DEADLINE).unwrap();
        Self { socket, gateway, node, thread: thread::spawn(|| running.run().unwrap()) }
    }

    fn receive(&self) -> Vec<u8> {
        let mut buffer = vec![0; 1 << 16];
        let length = self.socket.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    }
}

#[test]
fn pdus_pass_once_between_unicast_broadcast_and_multicast_simulators() {
    let cluster = format!("dis-sockets-{}", std::process::id());
    let addresses = [LOOPBACK, [127, 255, 255, 255].into(), [239, 77, 1, 3].into()];
    let sites = addresses.map(|address| Site::new(&cluster, address));
    for (from, sender) in sites.iter().enumerate() {
        for pdu in [state(1, east(0.0)), fire(1, 1, east(9e3)), pdu(20, 8_192)] {
            sender.socket.send_to(&pdu, sender.gateway).unwrap();
            // On a shared address a simulator hears itself too.
            for (_, site) in sites.iter().enumerate().filter(|&(to, _)| to != from || from > 0) {
                assert_eq!(site.receive(), pdu);
            }
        }
    }
    for site in sites {
        site.node.close();
        let counts = site.thread.join().unwrap();
        assert_eq!((counts.published, counts.forwarded, counts.unsent), (3, 6, 0));
    }
}

#[test]
fn a_busy_port_and_forwarding_to_itself_are_refused() {
    let busy = UdpSocket::bind((LOOPBACK, 0)).unwrap();
    let address = busy.local_addr().unwrap();
    let refusal = |forward| Sockets::open(address, forward, LOOPBACK).unwrap_err().to_string();
    assert_eq!(refusal((LOOPBACK, 9).into()), format!("cannot listen on {address}"));
    assert!(refusal(address).starts_with("cannot forward to"));
}
