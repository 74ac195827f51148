//! Properties of the whole command table.

use std::collections::BTreeSet;

use crate::engine::command_table;
use crate::engine::registry::Command;
use crate::testing::harness::Harness;
use crate::testing::template::Templates;
use crate::testing::transcript::Target;
use crate::testing::{rows, wire};

#[test]
fn every_row_is_unique_and_documented() {
    let mut names = BTreeSet::new();
    for Command { spec, .. } in command_table().every() {
        assert!(names.insert(spec.name), "{} is there twice", spec.name);
        assert!(spec.summary.ends_with('.'), "{} has no summary", spec.name);
    }
}

#[test]
fn the_benchmark_has_a_row_for_every_command_or_a_reason_for_none() {
    let (mut measured, mut names) = (BTreeSet::new(), BTreeSet::new());
    for row in rows::sections().into_iter().flat_map(|it| it.rows) {
        for command in row.commands.split(" ; ") {
            let words: Vec<_> = command.split(' ').take(2).collect();
            measured.extend([words[0].to_owned(), words.join(" ")]);
        }
        assert!(
            names.insert(row.name.clone()),
            "{} is there twice",
            row.name
        );
    }
    let skipped: BTreeSet<_> = rows::skipped().map(|(name, _)| name).collect();
    let missing: Vec<_> = (command_table().every())
        .filter(|command| !command.is_container())
        .map(|command| command.spec.name.replace('|', " ").to_uppercase())
        .filter(|name| !measured.contains(name) && !skipped.contains(&**name))
        .filter(|name| !name.split(' ').any(|word| skipped.contains(word)))
        .collect();
    assert!(missing.is_empty(), "commands.txt lacks {missing:?}");
}

#[test]
fn no_arguments_panic_the_server_or_break_the_protocol() {
    let odd = [
        "k",
        "",
        "0",
        "1",
        "2",
        "-1",
        "9223372036854775807",
        "-9223372036854775808",
        "nan",
        "inf",
        "1.5",
        "*",
        "(",
        "\r\n",
    ];
    let commands: Vec<_> = command_table()
        .every()
        // What follows these is not a reply.
        .filter(|command| !["shutdown", "sync", "psync"].contains(&command.spec.name))
        .collect();
    fastrand::seed(7);
    let mut server = Harness::new();
    for round in 0..60_000 {
        let spec = commands[fastrand::usize(..commands.len())].spec;
        let tokens: Vec<_> = spec
            .syntax
            .split(|c| " []()|".contains(c))
            .chain(odd)
            .collect();
        let mut words: Vec<&str> = spec.name.split('|').collect();
        let len = spec.arity.unsigned_abs() as usize
            + if spec.arity < 0 {
                fastrand::usize(..5)
            } else {
                0
            };
        words.resize_with(len, || {
            fastrand::choice(if fastrand::bool() { &odd[..] } else { &tokens }).unwrap()
        });
        let client = (round / 20).to_string();
        server.send(&client, &wire::encode(&words));
        while server.reply(&client).is_some() {}
        if round % 20 == 19 {
            server.disconnect(&client);
        }
        if round % 1000 == 999 {
            server = Harness::new();
        }
    }
    assert_eq!(server.call("last", "PING"), "PONG");
}

#[test]
fn the_memory_count_returns_to_its_start_when_the_keys_are_deleted() {
    let empty = Harness::new().engine.store.used_memory();
    for templates in Templates::all("9") {
        let (mut server, mut rng) = (Harness::new(), fastrand::Rng::with_seed(1));
        (0..3000).for_each(|_| server.send("a", &wire::encode(&templates.request(&mut rng).words)));
        let store = &mut server.engine.store;
        for index in store.indexes() {
            while let Some(key) = store.db(index).random_key() {
                store.db(index).entry(&key).remove(crate::store::Event::DEL);
            }
        }
        let tables: usize = store.indexes().map(|index| store.table(index).size()).sum();
        assert_eq!(store.used_memory(), empty + tables, "{}", templates.name);
    }
}
