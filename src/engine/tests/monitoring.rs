//! What the slow log, `MONITOR`, `LATENCY` and `INFO` say, where a transcript cannot show it.

use crate::engine::command_table;
use crate::testing::harness::Harness;

/// A script that reads the clock so often takes as many ticks.
fn run_for(server: &mut Harness, millis: i64) {
    server.host.tick_micros = 1000;
    server.call(
        "a",
        &format!("EVAL \"for i = 1, {millis} do redis.call('time') end\" 0"),
    );
    server.host.tick_micros = 0;
}

#[test]
fn a_slow_command_shows_in_every_record_of_time() {
    let mut server = Harness::new();
    server.call("a", "CONFIG SET latency-monitor-threshold 20");
    run_for(&mut server, 5);
    assert_eq!(server.call("a", "SLOWLOG LEN"), ":0");
    run_for(&mut server, 30);
    assert!(
        server
            .call("a", "SLOWLOG GET")
            .starts_with("[[:0, :1893456000, :30000, [\"EVAL\"")
    );
    assert_eq!(
        server.call("a", "LATENCY LATEST"),
        "[[\"command\", :1893456000, :30, :30]]"
    );
    assert!(
        server
            .call("a", "LATENCY GRAPH command")
            .contains("high 30 ms")
    );
    assert!(
        server
            .call("a", "LATENCY DOCTOR")
            .contains("command: 1 pauses")
    );
    assert!(
        server
            .call("a", "LATENCY HISTOGRAM eval")
            .contains("[:8192, :1, :32768, :2]")
    );
    assert!(
        server
            .call("a", "INFO all")
            .contains("cmdstat_eval:calls=2,usec=35000,usec_per_call=17500.00")
    );
    assert!(
        server
            .call("a", "INFO latencystats")
            .contains("eval:p50=50")
    );
    assert_eq!(server.call("a", "LATENCY RESET"), ":1");
}

#[test]
fn no_password_reaches_the_slow_log_or_a_monitor() {
    let mut server = Harness::new();
    server.call("a", "CONFIG SET slowlog-log-slower-than 0");
    server.call("monitor", "MONITOR");
    for line in [
        "AUTH hunter2",
        "AUTH user hunter2",
        "HELLO 2 SETNAME auth AUTH user hunter2",
        "MIGRATE host 1 key 0 1 AUTH hunter2",
        "MIGRATE host 1 key 0 1 COPY AUTH2 auth hunter2",
        "CONFIG SET hz 10 MasterAuth hunter2 tls-key-file-pass hunter2 requirepass hunter2",
        "COMMAND GETKEYS MIGRATE host 1 key 0 1 AUTH hunter2",
        "ACL SETUSER user >hunter2",
        "ACL DRYRUN user AUTH hunter2",
    ] {
        server.call("a", line);
    }
    let mut seen = server.call("a", "SLOWLOG GET -1");
    seen.extend(std::iter::from_fn(|| server.reply("monitor")).map(|frame| frame.to_string()));
    assert!(
        seen.contains("redacted") && !seen.contains("hunter2"),
        "{seen}"
    );
}

#[test]
fn error_codes_from_scripts_are_few_and_cannot_break_info() {
    let mut server = Harness::new();
    for code in 0..500 {
        server.call(
            "a",
            &format!("EVAL \"return redis.error_reply(ARGV[1])\" 0 \"#:{code} text\""),
        );
    }
    let text = server.request("a", &["INFO", "errorstats"]).unwrap().text();
    assert_eq!(
        text.lines()
            .skip(1)
            .filter(|line| line.starts_with("errorstat___") && line.matches(':').count() == 1)
            .count(),
        128
    );
    assert_eq!(text.lines().count(), 129);
}

#[test]
fn every_command_with_subcommands_has_help_that_names_them() {
    for command in command_table()
        .all()
        .iter()
        // It answers only in cluster mode.
        .filter(|command| !command.subcommands.is_empty() && command.spec.name != "cluster")
    {
        let help = Harness::new().call("a", &format!("{} HELP", command.spec.name));
        for subcommand in &command.subcommands {
            let name = subcommand.spec.name[command.spec.name.len() + 1..].to_uppercase();
            assert!(help.contains(&name), "{help}");
        }
    }
}
