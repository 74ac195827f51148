//! Valkey's rules on databases: `db=`, `alldbs` and `resetdbs`.

use crate::testing::harness::Harness;

const DENIED: &str = "(error) NOPERM No permissions to access database";

/// The client `u` is logged in with these rules, and is in database 0.
fn server_with(rules: &str) -> Harness {
    let mut server = Harness::new();
    let setuser = format!("ACL SETUSER u on nopass {rules}");
    assert_eq!(server.call("admin", &setuser), "OK");
    assert_eq!(server.call("u", "AUTH u x"), "OK");
    server
}

fn expect(server: &mut Harness, cases: &[(&str, &str)]) {
    for (line, reply) in cases {
        assert_eq!(server.call("u", line), *reply, "{line}");
    }
}

#[test]
fn a_user_reaches_only_its_databases() {
    let mut server = server_with("~* &* +@all db=2,1");
    expect(
        &mut server,
        &[
            ("PING", "PONG"),
            ("SPUBLISH c m", ":0"),
            ("GET k", DENIED),
            ("DBSIZE", DENIED),
            ("WATCH k", DENIED),
            ("EVAL \"return 1\" 0", DENIED),
            ("LOCK.LIST", DENIED),
            ("MOVE k 1", DENIED),
            ("COPY k k DB 1", DENIED),
            ("SWAPDB 1 2", "OK"),
            ("SELECT 3", DENIED),
            ("SELECT 99", "(error) ERR DB index is out of range"),
            ("SELECT 1", "OK"),
            ("SET db v", "OK"),
            ("COPY db 0", ":1"),
            ("COPY db k REPLACE DB 0", DENIED),
            ("COPY db k DB 2 DB 0", DENIED),
            ("COPY db k DB 2", ":1"),
            ("MOVE db 0", DENIED),
            ("MOVE db 2", ":1"),
            ("SWAPDB 0 1", DENIED),
            ("SWAPDB 1 0", DENIED),
            ("FLUSHALL", DENIED),
            ("FLUSHDB", "OK"),
        ],
    );
    assert!(
        server
            .call("admin", "INFO stats")
            .contains("acl_access_denied_db:14")
    );
    assert!(server.call("admin", "ACL LOG 1").contains("flushall"));
    let every: Vec<_> = (0..16).map(|it| it.to_string()).collect();
    server.call("admin", &format!("ACL SETUSER u db={}", every.join(",")));
    expect(&mut server, &[("FLUSHALL", "OK")]);
}

#[test]
fn scripts_transactions_and_waiters_are_held_to_them() {
    let mut server = server_with("~* +@all db=1,2");
    expect(
        &mut server,
        &[
            ("MULTI", "OK"),
            ("SELECT 1", "QUEUED"),
            ("INCR k", "QUEUED"),
            ("EXEC", "[OK, :1]"),
        ],
    );
    let reply = server.call("u", "EVAL \"redis.call('select', 0)\" 0");
    assert!(
        reply.contains("ACL failure in script: No permissions to access database"),
        "{reply}"
    );

    expect(
        &mut server,
        &[
            ("MULTI", "OK"),
            ("SELECT 2", "QUEUED"),
            ("INCR k", "QUEUED"),
        ],
    );
    server.call("admin", "ACL SETUSER u db=3");
    assert_eq!(
        server
            .call("u", "EXEC")
            .matches("ACLs rules changed")
            .count(),
        2
    );

    expect(&mut server, &[("SELECT 3", "OK")]);
    assert!(server.request("u", &["BLPOP", "list", "0"]).is_none());
    for line in ["ACL SETUSER u resetdbs", "SELECT 3", "RPUSH list a"] {
        server.call("admin", line);
    }
    assert_eq!(server.reply("u").unwrap().to_string(), DENIED);
    assert_eq!(server.call("admin", "LLEN list"), ":1");
}

#[test]
fn each_selector_has_databases_of_its_own() {
    let mut server = server_with("+select (~a +get db=0) (~b +get db=1)");
    let no_key = "(error) NOPERM No permissions to access a key";
    expect(
        &mut server,
        &[
            ("GET b", no_key),
            ("SELECT 1", "OK"),
            ("GET a", no_key),
            ("GET b", "(nil)"),
        ],
    );
}

#[test]
fn the_last_rule_counts_and_only_a_limit_is_described() {
    let mut server = Harness::new();
    for (rules, described) in [
        ("db=3 DB=1,0,1", "resetchannels db=0,1 -@all"),
        ("resetdbs", "resetchannels resetdbs -@all"),
        ("alldbs", "resetchannels -@all"),
    ] {
        assert_eq!(
            server.call("admin", &format!("ACL SETUSER u {rules}")),
            "OK"
        );
        assert!(
            server.call("admin", "ACL LIST").contains(described),
            "{rules}"
        );
        let has_field = server.call("admin", "ACL GETUSER u").contains("databases");
        assert_eq!(has_field, rules != "alldbs");
    }
    for (rule, cause) in [
        ("db=", "Syntax error"),
        ("db=1,", "Syntax error"),
        ("db=-1", "out of range"),
        ("db=2147483648", "out of range"),
    ] {
        assert!(
            server
                .call("admin", &format!("ACL SETUSER u {rule}"))
                .ends_with(cause),
            "{rule}"
        );
    }
}
