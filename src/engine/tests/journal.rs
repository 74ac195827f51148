//! If a command changes a key, the journal names that key.

use std::collections::{BTreeMap, BTreeSet};

use crate::engine::command_table;
use crate::engine::context::{Call, Origin};
use crate::engine::reactions::listeners;
use crate::engine::registry::{Action, Flags};
use crate::rdb::Encoder;
use crate::resp::{OwnedArgs, Reply};
use crate::store::{Change, DbIndex, Store};
use crate::testing::harness::Harness;
use crate::testing::template::Templates;
use crate::testing::transcript::Target;
use crate::time::Instant;

/// These change no key, or need another server.
const EXEMPT: &[&str] = &[
    "function|load",
    "function|delete",
    "function|flush",
    "function|restore",
    "migrate",
    "lock.restore",
    // They need a cluster.
    "trimslots",
    "cluster|flushslot",
    // The handler of `restore`.
    "restore-asking",
];

type Name = (DbIndex, Vec<u8>);

pub fn keys(store: &mut Store) -> BTreeMap<Name, (Vec<u8>, Option<Instant>)> {
    let (mut keys, now) = (BTreeMap::new(), store.now);
    for db in store.indexes() {
        keys.extend(store.db(db).iter().map(|view| {
            (
                (db, view.key().to_vec()),
                (Encoder::dump(view, now, now.instant()), view.deadline()),
            )
        }));
    }
    keys
}

#[test]
fn every_write_command_tells_the_journal_of_every_key_that_it_changes() {
    let mut have_written = BTreeSet::new();
    for templates in Templates::all("keylatch") {
        let (mut server, mut rng) = (Harness::new(), fastrand::Rng::with_seed(3));
        let (id, watcher) = (server.id("a").unwrap(), server.id("watcher").unwrap());
        for _ in 0..4000 {
            server.advance(rng.i64(0..3));
            let request: OwnedArgs = templates.request(&mut rng).words.iter().collect();
            let Some(command) = command_table()
                .resolve(&request.args())
                .filter(|command| command.spec.accepts(request.args().len()))
            else {
                continue;
            };
            let (mut args, before) = (request.args(), keys(&mut server.engine.store));
            args.split_off(command.name_words);

            // The engine's own commands may drain the journal, so a `WATCH` listens for those.
            let (db, first_key) = (
                server.engine.clients[id].db,
                command
                    .spec
                    .find_keys(&request.args())
                    .and_then(|keys| request.args().get(keys.first()?.0)),
            );
            first_key
                .into_iter()
                .for_each(|key| server.engine.watches.add(watcher, db, key, true));
            server.engine.store.journal.is_on = true;
            let mut call = Call::new(
                &mut server.engine,
                &mut server.host,
                id,
                Origin::Transaction,
            );
            let _ = match command.action {
                Action::Data(handler) => handler(&mut call.db(), args, &mut Reply::default()),
                Action::Extension(_) => unreachable!("this table has none"),
                Action::Server(_)
                    if command
                        .flags
                        .intersects(Flags::NO_MANDATORY_KEYS | Flags::UNQUEUED) =>
                {
                    Ok(())
                }
                Action::Server(number) => call.engine.handlers[usize::from(number)](
                    &mut call,
                    args,
                    &mut Reply::default(),
                ),
            };

            let after = keys(&mut server.engine.store);
            for name @ (db, key) in before
                .keys()
                .chain(after.keys())
                .filter(|name| before.get(name) != after.get(name))
            {
                let is_named = server
                    .engine
                    .store
                    .journal
                    .iter()
                    .any(|change| match change {
                        Change::Key {
                            db: changed,
                            key: named,
                            ..
                        } => (changed, named) == (*db, key),
                        Change::Flushed(flushed) => flushed == *db,
                        Change::Swapped(a, b) => [a, b].contains(db),
                    });
                assert!(
                    is_named
                        || (first_key == Some(key) && server.engine.watches.is_spoiled(watcher)),
                    "{} changed {name:?} in silence",
                    command.spec.name
                );
                assert!(
                    command
                        .flags
                        .intersects(Flags::WRITE | Flags::MAY_REPLICATE),
                    "{} is not flagged as a write",
                    command.spec.name
                );
                have_written.insert(command.spec.name);
            }
            listeners::notify(&mut server.engine, None);
            server.engine.watches.forget(watcher);
        }
    }
    let writes = command_table()
        .every()
        .filter(|command| command.flags.contains(Flags::WRITE))
        .map(|command| command.spec.name);
    let untried: Vec<_> = writes
        .filter(|name| !have_written.contains(name) && !EXEMPT.contains(name))
        .collect();
    assert!(
        untried.is_empty(),
        "no template makes these change a key: {untried:?}"
    );
}
