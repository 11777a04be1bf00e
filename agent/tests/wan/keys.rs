use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use gak::Tag;
use gak_agent::{Client, ClientOptions, Error, Grant, Keys, Rights, Transport};

use crate::support::*;

#[track_caller]
fn refusal(options: ClientOptions) -> String {
    match Client::connect(&options) {
        Err(Error::Refused(reason)) => reason,
        other => panic!("not refused: {:?}", other.err()),
    }
}

#[test]
fn foreign_expired_revoked_and_misnamed_certificates_are_refused_with_the_reason() {
    let (site, cluster) = (Site::new(), Cluster::new());
    let agent = cluster.agent(&site.serving());
    let (all, hour) = (Grant::new(Rights::all()), Duration::from_secs(3600));
    site.keys.issue("old", &all.clone().until(SystemTime::now() - hour)).unwrap();
    site.keys.issue("elsewhere", &all.clone().hosts(["agent.example"])).unwrap();
    site.keys.issue("gone", &all).unwrap();
    site.keys.revoke("gone").unwrap();
    let (misnamed, foreign) = (cluster.agent(&site.serving().identity("elsewhere")), Site::new());

    for transport in [Transport::Quic, Transport::Tcp] {
        for (options, expected) in [
            (site.calling(agent.address()).identity("old"), "the client's certificate has expired"),
            (site.calling(agent.address()).identity("gone"), "\"gone\" has been revoked"),
            (
                foreign.calling(agent.address()),
                "the agent's certificate is from a foreign authority",
            ),
            (site.calling(misnamed.address()), "only valid for"),
        ] {
            let reason = refusal(options.transport(transport));
            assert!(reason.contains(expected), "{transport}: {reason}");
        }
    }
    wait_until("they are counted", || agent.stats().refusals >= 4);
    assert!(agent.stats().peers.is_empty());
}

#[test]
fn rights_are_enforced_and_edits_and_revocation_reach_a_connected_controller() {
    let site = Site::new();
    let agent = Cluster::new().agent(&site.serving());
    site.keys.issue("cadet", &Grant::new(Rights::parse("10-19", "orders").unwrap())).unwrap();
    let away = tempfile::tempdir().unwrap();
    site.keys.export("cadet", away.path()).unwrap();
    let mut client =
        Client::connect(&ClientOptions::new(agent.address().to_string(), away.path())).unwrap();

    let error = client.subscribe_range(Tag(15)..=Tag(25)).unwrap_err().to_string();
    assert_eq!(error, "forbidden: no right to read tags 20-25; this identity may read: 10-19");
    assert!(matches!(client.publish_reliable(10, b""), Err(Error::Forbidden(_))));
    client.publish_reliable("orders", b"").unwrap();
    client.flush(DEADLINE).unwrap();
    client.subscribe(15).unwrap();
    client.wait_live(DEADLINE).unwrap();

    let (roster, draft) =
        (site.directory.path().join("identities.toml"), away.path().join("draft"));
    fs::write(&draft, fs::read_to_string(&roster).unwrap().replace("10-19", "10")).unwrap();
    fs::rename(draft, roster).unwrap();
    let error = client.recv_timeout(DEADLINE).unwrap_err().to_string();
    assert_eq!(error, "forbidden: no right to read tag 15; this identity may read: 10");

    site.keys.revoke("cadet").unwrap();
    let error = client.recv_timeout(DEADLINE).unwrap_err().to_string();
    assert_eq!(error, "refused: the certificate of \"cadet\" has been revoked");
}

#[test]
fn keys_are_private_and_are_never_overwritten() {
    let (site, all) = (Site::new(), Grant::new(Rights::all()));
    let key = site.directory.path().join("authority.key");
    assert_eq!(fs::metadata(&key).unwrap().permissions().mode() & 0o077, 0);
    let before = fs::read(&key).unwrap();
    assert!(Keys::create(site.directory.path(), &all).is_err());
    for name in ["controller", "authority", "../escape", ""] {
        assert!(site.keys.issue(name, &all).is_err(), "{name}");
    }
    assert_eq!(fs::read(&key).unwrap(), before);

    site.keys.revoke("controller").unwrap();
    site.keys.issue("controller", &all).unwrap();
    let revoked: Vec<_> =
        site.keys.roster().unwrap().iter().map(|identity| identity.revoked).collect();
    assert_eq!(revoked, [false, true, false]);
}

#[test]
fn a_roster_reads_the_same_however_it_was_saved_and_damage_never_panics() {
    let site = Site::new();
    let path = site.directory.path().join("identities.toml");
    let (text, roster) = (fs::read_to_string(&path).unwrap(), site.keys.roster().unwrap());
    let read = |bytes: &[u8]| {
        fs::write(&path, bytes).unwrap();
        site.keys.roster().map_err(|error| error.to_string())
    };
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [windows.as_bytes(), &utf16] {
        assert_eq!(read(saved).unwrap(), roster);
    }
    let error = read(text.replacen("read = \"all\"", "read = \"9-1\"", 1).as_bytes()).unwrap_err();
    assert!(error.contains("identity \"agent\": \"9-1\" is not a tag"), "{error}");

    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..1000 {
        let mut bytes = text.clone().into_bytes();
        bytes[random.usize(..text.len())] = random.u8(..);
        let _ = read(&bytes[..random.usize(..=text.len())]);
    }
}
