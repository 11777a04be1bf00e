use super::*;

const FULL: &str = r#"
cluster = "range 7"
name = "täst \"one\""
fabric = "shm"
peers = ["10.0.0.1:7400", "[::1]:7400"]
metrics = 9464
wait = "spin"
offload = false
host_timeout = "1.5s"
inbox_bytes = "2 MiB"
seed = "18446744073709551615"

[costs]
send_packet_ns = 900
receive_packet_ns = 700.5
send_update_ns = 10
receive_update_ns = 12
join_ns = 40000
"#;

fn problem(document: &str) -> String {
    Config::from_toml(document).unwrap_err().to_string()
}

fn with_variables(variables: &[(&str, &str)]) -> Result<Config, ConfigError> {
    let mut config = Config::default();
    config.set_from_variables(variables.iter().map(|(name, value)| (name.into(), value.into())))?;
    Ok(config)
}

#[test]
fn values_are_read_with_their_units() {
    let config = Config::from_toml(FULL).unwrap();
    assert_eq!(config.metrics, Some("127.0.0.1:9464".parse().unwrap()));
    assert_eq!(config.host_timeout, Duration::from_millis(1500));
    assert_eq!((config.inbox_bytes, config.seed), (2 << 20, u64::MAX));
    assert_eq!((config.fabric, config.wait), (FabricKind::Shm, Wait::Spin));
    assert_eq!(config.costs.unwrap().receive_packet_ns, 700.5);
}

#[test]
fn what_is_written_reads_back_the_same() {
    for config in [Config::default(), Config::from_toml(FULL).unwrap()] {
        config.validate().unwrap();
        assert_eq!(Config::from_toml(config.to_toml()).unwrap(), config);
    }
}

#[test]
fn files_from_other_editors_read_the_same() {
    let windows = format!("\u{feff}{}", FULL.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let shouted = FULL.replace("host_timeout", "Host-Timeout").replace("shm", "SHM");
    for document in [windows.as_bytes(), &utf16, shouted.as_bytes()] {
        assert_eq!(Config::from_toml(document), Config::from_toml(FULL));
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_its_remedy() {
    for (document, expected) in [
        ("\ninterfcae = 'lo'", r#"line 2: unknown key "interfcae"; did you mean "interface"?"#),
        ("replan = '1s'", r#"did you mean "replan_interval"?"#),
        ("colour = 1", "the keys are cluster, name,"),
        (
            "[costs]\n\njoin_sn = 1",
            r#"line 3: costs: unknown key "join_sn"; did you mean "join_ns""#,
        ),
        ("[costs]\njoin_ns = 1", "line 1: costs: missing field `send_packet_ns`"),
        ("[gak]\nchannels = 1", "line 1: there is no section [gak]"),
        ("\nchannels = 0", "line 2: channels: 0 is too small; the least is 1"),
        ("channels = -1", "channels: expected a whole number"),
        ("host_timeout = 5", "host_timeout: expected a time with its unit"),
        ("ttl = 1\nTTL = 2", "line 2: ttl: it is set twice"),
        ("ttl = 1\ncluster = blue", "line 2: "),
        ("cluster = ''", "cluster: it is empty"),
        ("novelty = 1\nversion = 2", "line 2: version: this release reads version 1, not 2"),
    ] {
        assert!(problem(document).contains(expected), "{document:?}: {}", problem(document));
    }
    assert!(problem(&FULL.replace("900", "nan")).contains("send_packet_ns is NaN"));
}

#[test]
fn variables_set_keys_and_strangers_are_left_alone() {
    let config = with_variables(&[
        ("GAK_PEERS", "a:1, b:2"),
        ("GAK_IPV6", "Yes"),
        ("GAK_LOG", "info"),
        ("GAK_CONFIG", "gak.toml"),
        ("GAK_PORT", "tcp://10.0.0.1:9464"),
        ("GAK_SERVICE_HOST", "10.0.0.1"),
    ])
    .unwrap();
    assert_eq!(
        (config.peers, config.ipv6, config.port),
        (vec!["a:1".into(), "b:2".into()], true, None)
    );
    let error = with_variables(&[("GAK_CLUSTRE", "a")]).unwrap_err();
    assert_eq!(error.to_string(), "GAK_CLUSTRE: unknown variable; did you mean GAK_CLUSTER?");
}

#[test]
fn a_refused_value_changes_nothing_and_an_empty_one_unsets() {
    let mut config = Config::from_toml(FULL).unwrap();
    config.set("channels", "5000").unwrap_err();
    assert_eq!(config, Config::from_toml(FULL).unwrap());
    config.set("metrics", "").unwrap();
    assert_eq!(config.metrics, None);
}

#[test]
fn a_path_in_a_file_starts_at_that_files_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("gak.toml");
    std::fs::write(&path, "key_file = 'cluster.key'").unwrap();
    let error = Config::load(Some(&path)).unwrap().fabric_options().unwrap_err().to_string();
    assert!(error.contains(folder.path().join("cluster.key").to_str().unwrap()), "{error}");
}

#[test]
fn an_endless_file_is_refused() {
    let error = Config::load(Some("/dev/zero".as_ref())).unwrap_err();
    assert!(error.to_string().contains("larger than the limit"), "{error}");
}

#[test]
fn a_damaged_file_is_refused_or_valid_but_never_a_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let mut document = FULL.as_bytes().to_vec();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..document.len());
            document[at] = if random.bool() { random.u8(..) } else { document[at / 2] };
        }
        document.truncate(random.usize(..document.len() * 2));
        if let Ok(config) = Config::from_toml(&document) {
            config.validate().unwrap();
        }
    }
}
