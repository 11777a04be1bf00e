use gak::Tag;
use gak_bench_cluster::{Event, Op, Trace};

const CLEAN: &str =
    "time_us,host,op,tag\n0,7,sub,1000000\n100000,3,pub,1000000\n200000,7,unsub,1000000\n";

fn error(text: &str) -> String {
    Trace::parse(text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn a_trace_is_written_as_it_was_read() {
    let text = CLEAN.replace("1000000", &u64::MAX.to_string()).replace(",7,", ",9000000000,");
    let (trace, mut written) = (Trace::parse(text.as_bytes()).unwrap(), Vec::new());
    trace.write(&mut written).unwrap();
    assert_eq!(String::from_utf8(written).unwrap(), text);
    assert_eq!((trace.hosts(), trace.updates()), (&[3, 9_000_000_000][..], 1));
}

#[test]
fn files_as_people_save_them_read_the_same_as_clean_ones() {
    let utf16 = |text: String| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let reordered = "Tag,note,Op,Host,Time (us)\n1000000,\"a, b\",sub,7,0\n1000000,,pub,3,100000\n\
                     1000000,,unsub,7,200000,,";
    let variants = [
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")).into_bytes(),
        utf16(format!("\u{feff}{}", CLEAN.replace(',', "\t"))),
        CLEAN.replace('\n', "\r").into_bytes(),
        CLEAN.to_uppercase().replace(',', " , ").into_bytes(),
        format!("sep=;\n{}", CLEAN.replace(',', ";").replace("1000000", "1.000.000")).into_bytes(),
        format!("Exercise 4,,,\n\n{}\n,,,\n", CLEAN.replace('\n', "\n\n")).into_bytes(),
        CLEAN.replace("100000,3", "\"100,000\",3.0").into_bytes(),
        reordered.into(),
    ];
    let clean = Trace::parse(CLEAN.as_bytes()).unwrap();
    for variant in variants {
        assert_eq!(Trace::parse(&variant).unwrap(), clean, "{}", String::from_utf8_lossy(&variant));
    }
}

#[test]
fn a_bad_row_is_reported_with_its_line_whatever_the_line_ends() {
    for (row, fault) in [
        ("5,1,pub,2", "time 5 is before 200000"),
        ("300000,x1,pub,2", "host \"x1\" is not a whole number"),
        ("300000,1,pub,-2", "tag \"-2\" is not a whole number"),
        ("300000,1,pub,1.2E+15", "may have lost digits"),
        ("300000,1,send,2", "op \"send\" is not sub, unsub or pub"),
        ("#REF!,1,pub,2", "time_us \"#REF!\" is not"),
        ("300000,1,pub", "tag is missing"),
        ("300000,1,pub,2,000", "5 fields, but the header names 4"),
        ("999999999999999,1,pub,2", "past the limit of 7 days"),
    ] {
        for end in ["\n", "\r\n", "\r"] {
            let message = error(&format!("title\n{CLEAN}\n\n{row}\n").replace('\n', end));
            assert!(message.starts_with("line 8: ") && message.contains(fault), "{message}");
        }
    }
}

#[test]
fn a_file_without_the_header_says_what_is_needed() {
    assert!(error("0,1,sub,2\n").contains("no header with the columns time_us, host, op and tag"));
    assert!(error("").contains("the file is empty"));
}

#[test]
fn a_trace_in_clock_time_starts_at_its_first_row() {
    let mut builder = Trace::builder();
    for time_us in [1_700_000_000_000_000, 1_700_000_000_000_250] {
        builder.push(Event { time_us, host: 0, op: Op::Pub, tag: Tag(1) }).unwrap();
    }
    assert!(builder.finish().events().map(|event| event.time_us).eq([0, 250]));
}

#[test]
fn one_host_too_many_is_refused() {
    let rows: String = (0..=Trace::MAX_HOSTS).map(|host| format!("0,{host},sub,1\n")).collect();
    let message = error(&format!("time_us,host,op,tag\n{rows}"));
    assert_eq!(message, "line 1026: host 1024 passes the limit of 1024 hosts");
}

#[test]
fn a_damaged_trace_is_refused_or_reads_back_the_same() {
    let (mut rng, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..500 {
        match Trace::parse(&crate::damaged(CLEAN, &mut rng)) {
            Ok(trace) => {
                let mut written = Vec::new();
                trace.write(&mut written).unwrap();
                assert_eq!(Trace::parse(&written).unwrap(), trace);
            }
            Err(_) => refused += 1,
        }
    }
    assert!((100..500).contains(&refused), "{refused}");
}
