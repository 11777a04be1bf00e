use std::sync::Arc;

use gak_bench_cluster::{Entity, Movement, Op, Playback, Tracing, TrackFormat, Tracks};

const CLEAN: &str = "time_s,entity,x_m,y_m\n0,a,0.5,0\n0,b,9000,0\n4,a,4000.5,0\n2,b,9000,10\n";

fn parse(text: &str) -> Result<Tracks, String> {
    Tracks::parse(text.as_bytes(), &TrackFormat::default()).map_err(|error| error.to_string())
}

fn frames(text: &str) -> Vec<Vec<Entity>> {
    parse(text).unwrap().frames(&Playback::default()).unwrap().collect()
}

#[test]
fn entities_move_evenly_between_fixes_and_leave_after_the_last() {
    let frames = frames(CLEAN);
    assert!(frames.iter().map(Vec::len).eq([2, 2, 2, 1, 1]));
    assert_eq!((frames[1][0].x, frames[1][0].velocity), (1000.5, [1000.0, 0.0]));
    assert_eq!((frames[1][1].host, frames[1][1].y), (1, 5.0));
}

#[test]
fn an_entity_is_absent_across_a_long_gap() {
    let frames = frames("t,id,x,y\n0,a,0,0\n1000,a,5,5\n");
    assert_eq!(frames.iter().filter(|frame| !frame.is_empty()).count(), 2);
}

#[test]
fn decimal_commas_and_dates_read_the_same_as_plain_numbers() {
    let dated = "Timestamp;MMSI;X;Y\n2024-02-29T23:59:58Z;a;0,5;0\n2024-02-29 23:59:58;b;9.000;0\n\
                 2024-03-01T01:00:02+01:00;a;4.000,5;0\n2024-03-01 00:00;b;9000;10\n";
    assert_eq!(frames(dated), frames(CLEAN));
}

#[test]
fn local_dates_are_read_unless_their_order_matters_and_cannot_be_told() {
    let between = |from: &str, to: &str| parse(&format!("time,id,x,y\n{from},a,0,0\n{to},a,9,9\n"));
    for (from, to) in [
        ("01/02/2024 11:59:00", "01/02/2024 12:01:00"),
        ("1/31/2024 11:59 PM", "2/1/2024 12:01 AM"),
        ("31/01/2024 23:59", "01/02/2024 00:01"),
        ("01.02.2024 23:59", "2024/02/02 00:01"),
    ] {
        assert_eq!(between(from, to), between("0", "120"), "{from}");
    }
    assert!(between("01/02/2024 23:59", "02/02/2024 00:01").unwrap_err().contains("month first"));
    assert!(between("45323.5", "45323.51").unwrap_err().contains("day number"));
}

#[test]
fn a_zone_is_read_with_or_without_its_leading_zero() {
    let until = |to: &str| parse(&format!("time,id,x,y\n00:00Z,a,0,0\n{to},a,9,9\n"));
    for to in ["01:02+1", "01:02+01", "01:02+0100", "05:32+5:30", "05:32+530", "00:01-00:01"] {
        assert_eq!(until(to).unwrap(), until("00:02Z").unwrap(), "{to}");
    }
    for to in ["01:02-", "01:02-0160", "01:02-99"] {
        assert!(until(to).unwrap_err().contains("is not seconds"), "{to}");
    }
}

#[test]
fn degrees_become_metres_even_across_the_date_line() {
    let frame = &frames("time,id,lat,lon\n0,a,60,179.99\n0,b,60,-179.99\n0,c,60.01,179.99\n")[0];
    let (east, north) = (frame[1].x - frame[0].x, frame[2].y - frame[0].y);
    assert!((east - 1112.0).abs() < 1.0 && (north - 1112.0).abs() < 1.0, "{east} {north}");
}

#[test]
fn a_bad_fix_is_reported_with_its_line() {
    for (row, fault) in [
        ("3,a,0,0", "is before the last fix of entity \"a\""),
        ("5,a,1O,0", "x_m \"1O\" is not a number"),
        ("5,,1,0", "entity is missing"),
        ("31/31/2024 10:00,a,1,0", "a date such as 2024-02-01"),
        ("5,a,1,1e12", "y_m \"1e12\" is beyond"),
    ] {
        let message = parse(&format!("{CLEAN}{row}\n")).unwrap_err();
        assert!(message.starts_with("line 6: ") && message.contains(fault), "{message}");
    }
}

#[test]
fn unusual_headings_and_unsorted_rows_can_be_asked_for() {
    let mut format = TrackFormat::default();
    format.columns.push(("entity".into(), "Boat".into()));
    format.sort = true;
    let text = "time_s,boat,x_m,y_m\n4,a,4000.5,0\n0,b,9000,0\n0,a,0.5,0\n2,b,9000,10\n";
    assert_eq!(Tracks::parse(text.as_bytes(), &format).unwrap(), parse(CLEAN).unwrap());
}

#[test]
fn a_host_gives_up_its_cells_when_its_entity_leaves() {
    let movement = Movement::Tracks(Arc::new(parse(CLEAN).unwrap()), Playback::default());
    let trace = movement.trace(&Tracing::default(), None).unwrap();
    let count = |op| trace.events().filter(|event| event.host == 1 && event.op == op).count();
    assert!(count(Op::Sub) > 20);
    assert_eq!((count(Op::Unsub), count(Op::Pub)), (count(Op::Sub), 3));
}

#[test]
fn damaged_tracks_are_refused_or_give_finite_positions() {
    let dated = "time,id,lat,lon\n2024-02-29T23:59:58+01:00,a,60.5,10\n2024-02-29 23:59,a,60,10\n";
    let (mut rng, mut read) = (fastrand::Rng::with_seed(1), 0);
    for text in [CLEAN, dated].repeat(300) {
        if let Ok(tracks) = Tracks::parse(&crate::damaged(text, &mut rng), &TrackFormat::default())
        {
            let frames = tracks.frames(&Playback::default()).unwrap();
            assert!(frames.take(5).flatten().all(|entity| (entity.x + entity.y).is_finite()));
            read += 1;
        }
    }
    assert!((1..600).contains(&read), "{read}");
}
