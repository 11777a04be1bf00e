use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use gak::Tag;
use gak_agent::{Client, Error, Grant, Keys, Rights, Transport};
use gak_interest::retained::Fields;

use crate::network::Wan;
use crate::world::World;
use crate::{DEADLINE, wait_until};

#[test]
#[ignore = "needs root: network namespaces"]
fn commands_arrive_once_and_in_order_across_an_outage_and_changes_of_address() {
    const COMMANDS: u32 = 320;
    let wan = Wan::new(&[2]);
    let mut node = wan.near().run(|| {
        let node = Wan::join();
        node.subscribe_range(Tag(0)..=Tag(1));
        node.wait_live(DEADLINE).unwrap();
        node
    });
    let quic = wan.connect(0, &wan.options().transport(Transport::Quic));
    wan.block(Some("meta l4proto udp"));
    let clients = [quic, wan.connect(0, &wan.options())];
    assert_eq!(clients[1].transport(), Some(Transport::Tcp), "it falls back where UDP is blocked");
    wan.block(None);

    // Twenty commands a second, with an outage of 10 s, in which the address changes again.
    let mut restored = Instant::now();
    for number in 0..COMMANDS {
        match number {
            30 => wan.readdress(0, 3),
            110 => wan.block(Some("")),
            200 => wan.readdress(0, 4),
            310 => (_, restored) = (wan.block(None), Instant::now()),
            _ => {}
        }
        for (tag, client) in (0..).zip(&clients) {
            client.publish_reliable(Tag(tag), &number.to_le_bytes()).unwrap();
        }
        sleep(Duration::from_millis(50));
    }
    clients.iter().for_each(|client| client.flush(DEADLINE).unwrap());
    println!(
        "outage: every command was confirmed {:.1?} after the link came back",
        restored.elapsed()
    );

    let mut received = [Vec::new(), Vec::new()];
    while let Some(update) = node.recv_timeout(Duration::from_secs(1)).unwrap() {
        received[update.tag.0 as usize]
            .push(u32::from_le_bytes(update.payload.try_into().unwrap()));
    }
    assert_eq!(received, [(); 2].map(|()| Vec::from_iter(0..COMMANDS)));
}

#[test]
#[ignore = "needs root: network namespaces"]
fn the_picture_is_current_again_after_the_agent_is_killed_and_restarted() {
    let mut wan = Wan::new(&[2]);
    let world = World::start(&wan, |_, _, _| {});
    let mut client = wan.connect(0, &wan.options());
    client.subscribe_area(&crate::world::grid(), gak_interest::Area::everywhere()).unwrap();
    let mut times = Vec::new();
    for round in 0..4_u32 {
        if round > 0 {
            wan.kill_agent();
            world.state().store.delete((round - 1).into()).unwrap();
        }
        let mut fields = Fields::default();
        fields.kind = round;
        for entity in round..300 {
            fields.position[0] = f64::from(entity) * 100.0;
            world.state().put(entity.into(), fields);
        }
        if round > 0 {
            wan.start_agent();
        }
        times.push(wait_until("the picture is current", || {
            while matches!(client.try_recv(), Ok(Some(_)) | Err(Error::Lost { .. })) {}
            let mut kinds =
                client.picture().iter().map(|entity| entity.header().fields.unwrap().kind);
            kinds.len() == 300 - round as usize && kinds.all(|kind| kind == round)
        }));
    }
    println!("restart: 300 entities current, and no ghost, after {:.1?} (target 3 s)", &times[1..]);
}

#[test]
#[ignore = "needs root: network namespaces"]
fn refusals_get_through_a_lossy_link_with_their_reasons() {
    let (wan, all, foreign) =
        (Wan::new(&[2]), Grant::new(Rights::all()), tempfile::tempdir().unwrap());
    let keys = wan.keys();
    keys.issue("old", &all.clone().until(SystemTime::now() - Duration::from_secs(60))).unwrap();
    keys.issue("cadet", &Grant::new(Rights::parse("1-9", "none").unwrap())).unwrap();
    keys.revoke("controller").unwrap();
    Keys::create(foreign.path(), &all).unwrap();
    for (options, expected) in [
        (wan.options_with(foreign.path()), "foreign authority"),
        (wan.options().identity("old"), "has expired"),
        (wan.options(), "has been revoked"),
    ] {
        let error = wan.far(0).run(|| Client::connect(&options)).err().unwrap();
        assert!(matches!(&error, Error::Refused(reason) if reason.contains(expected)), "{error}");
    }
    let error = wan.connect(0, &wan.options().identity("cadet")).subscribe(10).unwrap_err();
    assert!(error.to_string().contains("no right to read tag 10"), "{error}");

    keys.issue("brief", &all.until(SystemTime::now() + Duration::from_secs(8))).unwrap();
    let ended = wan.far(0).run(|| {
        Client::connect(&wan.options().identity("brief"))?.recv_timeout(DEADLINE).map(|_| ())
    });
    assert!(matches!(&ended, Err(Error::Refused(why)) if why.contains("expired")), "{ended:?}");
}
