//! A snapshot as a stream of bytes: the keys, and what the engine keeps beside them.

use super::libraries;
use crate::commands::Stop;
use crate::engine::Engine;
use crate::engine::context::Host;
use crate::engine::reactions::derived;
use crate::engine::state::job::{Image, LOCK_AUX};
use crate::engine::state::scripts::Scripts;
use crate::rdb::{self, Encoder, Extras, Version};
use crate::rdb::{Dialect, Unfit};
use crate::store::Store;
use crate::time::Now;

/// Takes over the tokens of a snapshot whose keys are in the store.
pub fn load_locks(engine: &mut Engine, extras: &Extras) {
    for (_, note) in extras
        .aux
        .iter()
        .filter(|(name, _)| name == LOCK_AUX.as_bytes())
    {
        engine.locks.read_note(note, &engine.store);
    }
    derived::refresh(engine);
}

pub fn load_functions(
    scripts: &mut Scripts,
    host: &mut dyn Host,
    extras: &Extras,
) -> Result<(), String> {
    let load = |code: &Vec<u8>| {
        libraries::load_library(&mut scripts.functions, code, true, host).map(|_| ())
    };
    extras
        .functions
        .iter()
        .try_for_each(load)
        .map_err(|stop| match stop {
            Stop::Error(text) => text.escape_ascii().to_string(),
            Stop::Wait(_) => String::new(),
        })
}

/// The oldest version that holds the data, and that the servers of a dialect read.
pub fn version(store: &Store, scripts: &Scripts, dialect: Dialect) -> Result<Version, Unfit> {
    Version::of_file(store, !scripts.functions.libraries.is_empty(), dialect)
}

/// Takes the instant of a snapshot for a file. No data is given up for `rdb-dialect`.
pub fn begin(engine: &mut Engine, aux: &[(&str, String)]) -> Image {
    let of = |dialect| version(&engine.store, &engine.scripts, dialect);
    let warn = |unfit: &Unfit| tracing::warn!("{unfit}, so this snapshot is in Redis's format");
    let wanted =
        (engine.config.writes_for_valkey).then(|| of(Dialect::Valkey).inspect_err(warn).ok());
    let version =
        (wanted.flatten().or(of(Dialect::Redis).ok())).expect("Redis's dialect holds everything");
    begin_in(engine, version, aux)
}

/// A whole snapshot that has no keys, for `redis-cli --functions-rdb`.
pub fn of_functions(scripts: &Scripts, now: Now) -> Vec<u8> {
    let mut bytes = Vec::new();
    Encoder::begin(&mut bytes, Version::Streams, now, false);
    (scripts.functions.libraries.values())
        .for_each(|library| rdb::write_function(&mut bytes, &library.code));
    bytes.push(rdb::opcode::END);
    let mut sum = rdb::checksum();
    sum.update(&bytes);
    bytes.extend(sum.finalize().to_le_bytes());
    bytes
}

/// The store must not be capturing already.
pub fn begin_in(engine: &mut Engine, version: Version, aux: &[(&str, String)]) -> Image {
    let (store, libraries) = (&mut engine.store, &engine.scripts.functions.libraries);
    let mut header = Vec::new();
    let encoder = Encoder::begin(
        &mut header,
        version,
        store.now,
        engine.config.rdbcompression,
    );
    rdb::write_aux(&mut header, "redis-ver", crate::REDIS_VERSION);
    rdb::write_aux(&mut header, "keylatch-ver", env!("CARGO_PKG_VERSION"));
    rdb::write_aux(
        &mut header,
        "ctime",
        (store.now.unix_millis() / 1000).to_string(),
    );
    aux.iter()
        .for_each(|(name, value)| rdb::write_aux(&mut header, name, value));
    libraries
        .values()
        .for_each(|library| rdb::write_function(&mut header, &library.code));
    for (db, table) in store
        .indexes()
        .map(|db| (db, store.table(db)))
        .filter(|(_, table)| !table.is_empty())
    {
        encoder.sizes(
            &mut header,
            db,
            table.len(),
            table.deadlines().map_or(0, |(count, _)| count),
        );
    }
    store.begin_snapshot(header, encoder);
    engine.locks.begin_walk(store.now);
    Image::rdb(engine.config.rdbchecksum)
}
