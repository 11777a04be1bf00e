use std::io::Cursor;
use std::ops::ControlFlow;

use super::writer::Writer;
use super::*;

fn entries() -> Vec<Entry<'static>> {
    let update = |tag, payload| Entry::Update {
        host: NodeId(90),
        tag: Tag(tag),
        reliable: tag == 5,
        payload,
    };
    let interest = |joined, left| Entry::Interest { host: NodeId(80), joined, left };
    vec![
        interest([Tag(4)..=Tag(u64::MAX)].into_iter().collect(), TagSet::new()),
        update(5, b"five"),
        update(3, b""),
        interest(TagSet::new(), [Tag(0)..=Tag(6)].into_iter().collect()),
        update(u64::MAX, b"\xff\n"),
    ]
}

/// One entry each millisecond.
fn file() -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes, "range").unwrap();
    for (entry, ms) in entries().iter().zip(1_700_000_000_000..) {
        writer.write(ms * 1_000_000, entry).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

/// Checks that `bytes` hold the first of the entries, and returns how many.
fn prefix(bytes: &[u8]) -> Result<(usize, Summary), Error> {
    let (expected, mut count) = (entries(), 0);
    let summary = read(bytes, |time, entry| {
        assert_eq!((time.as_millis() as usize, &entry), (count, &expected[count]));
        count += 1;
        Ok(ControlFlow::Continue(()))
    })?;
    Ok((count, summary))
}

#[test]
fn a_recording_reads_back_as_it_was_written() {
    let (count, summary) = prefix(&file()).unwrap();
    assert_eq!((count, summary.updates, summary.payload_bytes, summary.hosts.len()), (5, 3, 6, 2));
    assert_eq!((summary.cluster.as_str(), summary.cut_off), ("range", false));
}

#[test]
fn a_recording_cut_at_any_byte_opens_up_to_the_cut() {
    let file = file();
    let mut counts = Vec::new();
    for len in 0..file.len() {
        match prefix(&file[..len]) {
            Ok((count, summary)) => {
                assert!(summary.cut_off);
                counts.push(count);
            }
            Err(error) => {
                assert!(counts.is_empty() && matches!(error, Error::Foreign(_)), "{error}")
            }
        }
    }
    counts.dedup();
    assert_eq!(counts, [0, 1, 2, 3, 4, 5]);
}

#[test]
fn an_altered_payload_or_another_version_is_refused() {
    let altered = |text: &[u8], last: u8| {
        let mut file = file();
        let at = file.windows(text.len()).position(|found| found == text).unwrap();
        file[at + text.len() - 1] = last;
        summarise(&file[..]).unwrap_err().to_string()
    };
    assert!(altered(b"five", b'!').starts_with("damaged before byte"));
    assert!(altered(b"_version\x01\0\0\x001", b'2').ends_with("its version is \"2\", not 1"));
    assert!(matches!(summarise(&b"time_us,host,op,tag\n"[..]), Err(Error::Foreign(_))));
}

#[test]
fn a_trace_has_subscriptions_to_published_tags_only() {
    let mut csv = Vec::new();
    to_trace(Cursor::new(file())).unwrap().write(&mut csv).unwrap();
    let expected = "time_us,host,op,tag\n0,0,sub,5\n0,0,sub,18446744073709551615\n\
                    101000,1,pub,5\n102000,1,pub,3\n103000,0,unsub,3\n103000,0,unsub,5\n\
                    104000,1,pub,18446744073709551615\n";
    assert_eq!(String::from_utf8(csv).unwrap(), expected);
}

#[test]
fn a_full_disk_is_reported_with_its_cause() {
    let error = Writer::new(std::fs::File::create("/dev/full").unwrap(), "c").err().unwrap();
    assert_eq!(error.kind(), io::ErrorKind::StorageFull);
}

#[test]
fn a_damaged_recording_is_refused_or_read_but_never_a_panic() {
    let (whole, mut random) = (file(), fastrand::Rng::with_seed(1));
    for _ in 0..3000 {
        let mut file = whole.clone();
        for _ in 0..random.usize(1..4) {
            file[random.usize(..whole.len())] = random.u8(..);
        }
        file.truncate(random.usize(..whole.len() * 2));
        if let Ok(trace) = to_trace(Cursor::new(file)) {
            assert!(trace.updates() <= 5);
        }
    }
}
