//! The files that users write. The first byte picks the kind.
#![no_main]

use std::io::Cursor;

use gak::{HostId, Limits, MapFile, Profile, Tag, TagSet};
use gak_bench_cluster::{Trace, TrackFormat, Tracks};
use gak_node::Config;
use gak_tools::recording;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kind, bytes @ ..] = input else { return };
    let outcome = match kind {
        b'c' => Config::from_toml(bytes).map(rewrite_config).map_err(|e| e.to_string()),
        b'k' => gak_fabrics::Key::parse(bytes).map(drop).map_err(|e| e.to_string()),
        b'm' => MapFile::from_bytes(bytes).map(follow_maps).map_err(|e| e.to_string()),
        b'p' => Profile::from_bytes(bytes).map(rewrite_profile).map_err(|e| e.to_string()),
        b'r' => recording::to_trace(Cursor::new(bytes)).map(drop).map_err(|e| e.to_string()),
        b't' => Trace::parse(bytes).map(drop).map_err(|e| e.to_string()),
        b'x' => Tracks::parse(bytes, &TrackFormat::default()).map(drop).map_err(|e| e.to_string()),
        _ => Ok(()),
    };
    assert_ne!(outcome, Err(String::new()), "an error must say what is wrong");
});

fn rewrite_config(config: Config) {
    let text = config.to_toml();
    assert_eq!(Config::from_toml(&text).unwrap().to_toml(), text);
}

fn rewrite_profile(profile: Profile) {
    Profile::from_json(&profile.to_json()).unwrap();
}

/// A map that has passed its check must be safe to use.
fn follow_maps(maps: MapFile) {
    if maps.check(&Limits::new(64)).is_ok() {
        let interest = TagSet::from_iter([Tag(0)..=Tag(9), Tag(1 << 40)..=Tag(u64::MAX)]);
        for (_, map) in maps.phases() {
            assert!(map.joins(HostId(1), &interest).iter().all(|channel| channel.0 < 64));
        }
    }
}
