use fastrand::Rng;
use gak::NodeId;
use gak_interest::retained::{Fields, Header};

use super::Filter;

fn any_header(random: &mut Rng) -> Header {
    let mut header = Header::new(random.u64(..8), 1, NodeId(1));
    let fields = header.fields.insert(Fields::default());
    fields.position = [(); 3].map(|()| random.i8(-8..8).into());
    fields.velocity[0] = random.i8(-8..8).into();
    (fields.kind, fields.force, fields.priority) =
        (random.u32(..8), random.u8(..8), random.u8(..8));
    header.fields = header.fields.filter(|_| random.u8(..20) > 0);
    header
}

/// A filter's text, and what a direct reading of it makes of `header`.
fn any_filter(random: &mut Rng, depth: u32, header: &Header) -> (String, bool) {
    if depth > 0 && random.u8(..4) > 0 {
        let ((a, one), (b, other)) =
            (any_filter(random, depth - 1, header), any_filter(random, depth - 1, header));
        return match random.u8(..3) {
            0 => (format!("({a} OR {b})"), one || other),
            _ => (format!("({a} and {b})"), one && other),
        };
    }
    let fields = header.fields;
    let (name, value, least) = match random.u8(..6) {
        0 => ("entity", Some(header.entity as f64), 0),
        1 => ("kind", fields.map(|f| f.kind.into()), 0),
        2 => ("Force", fields.map(|f| f.force.into()), 0),
        3 => ("x", fields.map(|f| f.position[0]), -8),
        4 => ("speed", fields.map(|f| f.velocity[0].abs().into()), -1),
        _ => (
            "distance(1, -2)",
            fields.map(|f| ((f.position[0] - 1.0).powi(2) + (f.position[1] + 2.0).powi(2)).sqrt()),
            0,
        ),
    };
    type Compare = fn(&f64, &f64) -> bool;
    let operators: [(_, Compare); 6] = [
        ("==", f64::eq),
        ("!=", f64::ne),
        ("<", f64::lt),
        ("<=", f64::le),
        (">", f64::gt),
        (">=", f64::ge),
    ];
    let ((operator, compare), limit) = (operators[random.usize(..6)], random.i8(least..8));
    (format!("{name} {operator} {limit}"), value.is_none_or(|value| compare(&value, &limit.into())))
}

#[test]
fn a_filter_means_what_its_text_says() {
    let mut random = Rng::with_seed(1);
    for _ in 0..2000 {
        let header = any_header(&mut random);
        let (text, expected) = any_filter(&mut random, 3, &header);
        assert_eq!(text.parse::<Filter>().unwrap().passes(&header), expected, "{text}: {header:?}");
    }
}

#[test]
fn merged_filters_never_exclude_what_a_child_wants() {
    let (mut random, mut excluded) = (Rng::with_seed(2), 0);
    for round in 0..60 {
        // Children that share a restriction keep the merge from widening to everything.
        let shared = ["x > -100", "force < 3", "kind != 2", "x > 0 and x < 5"][round % 4];
        let mut child = || {
            let header = any_header(&mut random);
            format!("{shared} and {}", any_filter(&mut random, 2, &header).0).parse().unwrap()
        };
        let children: Vec<Filter> = (0..1 + round * round % 120).map(|_| child()).collect();
        let relays: Vec<_> = children.chunks(40).map(Filter::merge).collect();
        let merged = Filter::merge(&relays);
        for header in (0..100).map(|_| any_header(&mut random)) {
            let is_wanted = children.iter().any(|child| child.passes(&header));
            assert!(merged.passes(&header) || !is_wanted, "round {round}: {header:?}");
            assert!(
                children.len() > 10 || merged.passes(&header) == is_wanted,
                "a small merge is exact"
            );
            excluded += u32::from(children.len() > 80 && !merged.passes(&header));
        }
    }
    assert!(excluded > 100, "large merges still filter");
}

#[test]
fn a_bad_filter_names_the_place_and_never_panics() {
    let error = |text: &str| text.parse::<Filter>().unwrap_err().to_string();
    assert!(
        error("force == 1 and colour == 2").starts_with("filter, column 16: expected entity, kind")
    );
    assert_eq!(
        error("kind == 1.5"),
        "filter, column 9: expected a whole number, but found \"1.5\""
    );
    assert_eq!(error("(x < 1"), "filter, column 7: expected `)`, but found the end");
    assert!(error(&"(".repeat(100_000)).contains("nest"));
    assert!(error(&["(x < 1 or y < 1)"; 40].join(" and ")).contains("over 256 comparisons"));

    let words = [
        "x", "distance", "(", ")", ",", "<", "=", "!", "and", "or", "1", "-", "e9", "nan", " ", "é",
    ];
    let mut random = Rng::with_seed(3);
    for _ in 0..20_000 {
        let _ = (0..random.usize(..12))
            .map(|_| random.choice(words).unwrap())
            .collect::<String>()
            .parse::<Filter>();
    }
}
