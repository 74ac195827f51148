//! A client in one line, as `CLIENT LIST` and `ACL LOG` show it.

use std::fmt::Write;

use crate::engine::Engine;
use crate::engine::state::client::{Client, Role};
use crate::engine::state::pubsub;

/// One line of `CLIENT LIST`, with Redis's fields in Redis's order.
pub fn describe(engine: &Engine, client: &Client, text: &mut String) {
    let [sub, psub, ssub] = pubsub::Kind::ALL.map(|kind| engine.pubsub.count(client.id, kind));
    let flags = flags(engine, client);
    let seconds_since = |then| engine.store.now.instant().millis_since(then) / 1000;
    let (input, output) = (&client.input.bytes, &client.output);
    let _ = writeln!(
        text,
        "id={id} addr={addr} laddr={laddr} fd={fd} name={name} age={age} idle={idle} flags={flags} db={db} \
         sub={sub} psub={psub} ssub={ssub} multi={multi} watch={watch} qbuf={qbuf} qbuf-free={qbuf_free} argv-mem=0 multi-mem={multi_mem} \
         rbs={rbs} rbp={rbs} obl={omem} oll=0 omem={omem} tot-mem={total} events={events} cmd={cmd} user={user} \
         redir={redir} resp={resp} lib-name={library} lib-ver={version}",
        id = client.id.serial(),
        addr = client.peer.address,
        laddr = client.peer.local_address,
        fd = client.peer.descriptor,
        name = String::from_utf8_lossy(&client.identity.name),
        age = seconds_since(client.connected_at),
        idle = seconds_since(client.active_at),
        db = client.db,
        multi = client
            .transaction
            .as_ref()
            .map_or(-1, |transaction| transaction.len() as i64),
        watch = engine.watches.keys(client.id).count(),
        qbuf = input.len(),
        qbuf_free = input.capacity() - input.len(),
        multi_mem = client.queued_size(),
        rbs = output.capacity(),
        omem = output.len(),
        total = client.memory(),
        events = if output.is_empty() { "r" } else { "rw" },
        cmd = client
            .last_command
            .map_or("NULL", |command| command.spec.name),
        user = String::from_utf8_lossy(client.user_name()),
        redir = engine.tracking.redirection(client.id),
        resp = output.protocol as u8,
        library = String::from_utf8_lossy(&client.identity.library_name),
        version = String::from_utf8_lossy(&client.identity.library_version),
    );
}

/// The letters of a client's `flags` field.
pub fn flags(engine: &Engine, client: &Client) -> String {
    let tracker = engine.tracking.get(client.id);
    let flags = [
        ('S', client.role == Role::Replica),
        ('O', client.modes.is_monitor),
        ('M', client.role == Role::Primary),
        ('P', client.modes.is_subscriber),
        ('x', client.transaction.is_some()),
        ('b', client.hold.is_some()),
        ('t', tracker.is_some()),
        (
            'R',
            tracker.is_some_and(|tracker| tracker.is_redirect_broken),
        ),
        ('B', tracker.is_some_and(|tracker| tracker.is_broadcast())),
        ('d', engine.watches.is_spoiled(client.id)),
        ('U', client.peer.is_unix),
        ('e', client.modes.no_evict),
        ('T', client.modes.no_touch),
        ('r', client.modes.reads_from_replica),
        ('I', client.modes.is_import_source),
    ];
    let letters: String = flags
        .iter()
        .filter(|(_, is_set)| *is_set)
        .map(|(letter, _)| letter)
        .collect();
    if letters.is_empty() {
        "N".into()
    } else {
        letters
    }
}
