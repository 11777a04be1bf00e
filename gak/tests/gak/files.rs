use std::time::Duration;

use fastrand::Rng;
use gak::{ChannelId, Costs, Limits, Map, MapFile, Profile, Registry, Tag, text};

use crate::support::{channel_of, hosts, random_demand};

const MAP: &str = r#"{"format": "gak-map", "version": 1, "phases": [
  {"by_value": {"rest": {"modulo": 2}, "table": [
    {"channels": [2], "tags": [7, "radio"], "ranges": [[100, 199]]},
    {"channels": [], "tags": [8]}]}},
  {"start_s": 30, "by_destination": [[0, 1], [1, 2]], "producers": [[0], [2]]}]}"#;

const PROFILE: &str = r#"{"format": "gak-profile", "version": 1, "phases": [{"tags": [
  {"tag": 7, "subscribers": [0, 1], "rates": [[2, 10.5]]},
  {"tag": "radio", "subscribers": [1], "rates": [[0, 1], [2, 3]]}]}]}"#;

#[test]
fn a_map_written_by_hand_is_read() {
    let file = MapFile::from_json(MAP).unwrap();
    let [(_, first), (start, Map::ByDestination(second))] = file.phases() else {
        panic!("{file:?}")
    };
    let tags = [7, Tag::named("radio").0, 100, 199, 200, 8];
    let expected = [Some(2), Some(2), Some(2), Some(2), Some(0), None];
    assert_eq!(tags.map(|tag| channel_of(first, tag)), expected.map(|id| id.map(ChannelId)));
    assert_eq!((*start, &second.members[1]), (Duration::from_secs(30), &hosts([1, 2])));
    let error = file.check(&Limits::new(2)).unwrap_err().to_string();
    assert!(error.starts_with("phase 1: the map uses channel 2"), "{error}");
}

#[test]
fn a_profile_gives_back_the_demand_that_it_was_made_from() {
    let limits = Limits::new(4);
    let demand = random_demand(&mut Rng::with_seed(6), limits, Costs::UNIT, 9, 30);
    let profile = Profile::from_json(&Profile::new(&demand).to_json()).unwrap();
    let (_, read) = profile.phases(limits, Costs::UNIT).next().unwrap();
    assert_eq!(read.flows(), demand.flows());
    assert!(read.tags().map(|tag| tag.subscribers).eq(demand.tags().map(|tag| tag.subscribers)));
}

#[test]
fn files_read_the_same_as_windows_saves_them() {
    let windows = format!("\u{feff}{}\r\n", MAP.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    for bytes in [
        windows.clone().into_bytes(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(MAP, u16::to_le_bytes),
        utf16(MAP, u16::to_be_bytes),
    ] {
        assert_eq!(MapFile::from_bytes(&bytes).unwrap(), MapFile::from_json(MAP).unwrap());
    }
}

#[test]
fn bytes_that_are_not_text_are_reported_with_their_line() {
    let error = |bytes: &[u8]| text::decode(bytes).unwrap_err().to_string();
    assert!(error(b"a\nb\ncaf\xe9\n").starts_with("line 3: "));
    assert!(error(b"\xff\xfea\0\n\0\x00\xd8").starts_with("line 2: "));
    assert!(error(b"\xff\xfea\0b").starts_with("line 1: "));
}

#[test]
fn a_fault_in_a_map_is_named_with_its_place() {
    for (from, to, expected) in [
        ("\"version\": 1", "\"version\": 2", "\"version\" is 2; this release reads 1"),
        ("gak-map", "gak-profile", "\"format\" is \"gak-profile\", not \"gak-map\""),
        ("\"ranges\"", "\"range\"", "line 3, column 51: unknown field `range`"),
        ("[8]", "[-8]", "line 4, column 32: invalid type: integer `-8`, expected a tag"),
        ("[8]", "[8,]", "line 4, column 33: not valid JSON"),
        (
            "[2],",
            "[2.5],",
            "line 3, column 21: invalid type: floating point `2.5`, expected a whole",
        ),
        (MAP, " ", "the file is empty"),
        ("[8]", "[150]", "phase 1: table entry 2: tag 150 is listed twice"),
        ("[100, 199]", "[199, 100]", "phase 1: table entry 1: the range [199, 100] runs backwards"),
        ("199", "18446744073709551615", "phase 1: table entry 1: the file lists more than"),
        ("\"modulo\": 2", "\"modulo\": 0", "phase 1: the map takes tags modulo 0"),
        ("30", "0", "phase 2: \"start_s\" is 0; it must be later"),
        ("[1, 2]", &["[]"; 5000].join(","), "phase 2: hosts are listed for 5001 channels"),
        ("[1, 2]", "[1, 9999]", "phase 2: channel 1: host 9999 is past the last"),
        ("\"by_destination\": [[0, 1], [1, 2]],", "", "phase 2: give either"),
    ] {
        let error = MapFile::from_json(&MAP.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn a_fault_in_a_profile_is_named_with_its_place() {
    for (from, to, expected) in [
        ("10.5", "-1", "phase 1: tag 7: host 2 has rate -1"),
        ("\"radio\"", "7", "phase 1: tag 7: it is listed twice"),
        ("\"subscribers\": [1], ", "", "line 3, column 45: missing field `subscribers`"),
    ] {
        let error = Profile::from_json(&PROFILE.replace(from, to)).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn no_damaged_file_panics_the_reader_or_the_gak_that_uses_it() {
    let (mut rng, mut accepted) = (Rng::with_seed(7), 0);
    let pieces: [&[u8]; 10] =
        [b"0", b"9", b"-", b"1e308", b"4095", b"[]", b"\"", b"\xff", b"\0", b""];
    // A digit more in a long range would list millions of tags, which is slow and shows nothing.
    let map = MAP.replace("[100, 199]", "[1, 2]");
    for _ in 0..4000 {
        let mut bytes = [map.as_str(), PROFILE][rng.usize(..2)].as_bytes().to_vec();
        let at = rng.usize(..bytes.len());
        let end = if rng.u8(..10) == 0 { bytes.len() } else { at + rng.usize(..2) };
        bytes.splice(at..end, rng.choice(pieces).unwrap().iter().copied());
        let mut options = gak::Options::default();
        (options.map, options.profile) =
            (MapFile::from_bytes(&bytes).ok(), Profile::from_bytes(&bytes).ok());
        let registry = Registry::new(options);
        for mut gak in ["static", "greedy", "consumer-groups"]
            .into_iter()
            .flat_map(|name| registry.create(name))
        {
            assert_eq!(gak.initial(&Limits::new(2)).check(&Limits::new(2)), Ok(()));
            accepted += 1;
        }
    }
    assert!(accepted > 100, "the damage must leave some files readable");
}
