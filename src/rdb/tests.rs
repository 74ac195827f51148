//! Headers, dialects, and what is refused or skipped.

use super::*;
use crate::store::{DbIndex, Event, Store};
use crate::time::{Instant, Now};
use crate::types::{Array, Hash, Stream, Variant, hash};

/// The year 2100.
const DEADLINE: i64 = 4_102_444_800_000;
/// What Valkey 9.1 stores for `a` = 1 with that deadline, and `b` = 2 with none.
const VALKEY_FIELDS: [&[u8]; 2] = [
    b"\x01a\xc0\x01\0\xd8\xc3\x2c\xbb\x03\0\0",
    b"\x01b\xc0\x02\xff\xff\xff\xff\xff\xff\xff\xff",
];
/// The ID of Redis's vector sets.
const MODULE_ID: &[u8] = b"\x81\xbd\xe7\x2d\xa2\xbb\x1e\xb4\x00";

/// `parts` are a file up to its end mark.
fn load(parts: &[&[u8]]) -> Result<Store, String> {
    let file = [&parts.concat()[..], b"\xff\0\0\0\0\0\0\0\0"].concat();
    let (mut reader, mut store) = (Reader::of(&file), Store::new(1, Now::default()));
    let mut loader = Loader::begin(&mut reader).map_err(|fault| fault.to_string())?;
    while !(loader.step(&mut reader, &mut store)).map_err(|fault| fault.to_string())? {}
    Ok(store)
}

fn put(store: &mut Store, key: &[u8], value: impl Variant) {
    (store.db(DbIndex::default()).entry(key)).set_value(value.into_value(), None, Event::SET);
}

fn timed_hash(now: Now) -> Hash {
    let mut hash = hash::builder::Builder::expecting(2);
    hash.add(b"a", b"1", Some(now.instant_of(DEADLINE)))
        .unwrap();
    hash.add(b"b", b"2", None).unwrap();
    hash.finish().unwrap()
}

#[test]
fn the_header_says_what_type_22_means() {
    let [a, b] = VALKEY_FIELDS;
    let draft = b"\x81\0\0\x03\xbb\x2c\xc3\xd8\0\x01a\xc0\x01\0\x01b\xc0\x02";
    for file in [
        [&b"VALKEY080\x16\x01h\x02"[..], a, b],
        [b"REDIS0012\x16\x01h\x02", draft, b""],
    ] {
        let mut store = load(&file).unwrap();
        let (now, db) = (store.now, store.db(DbIndex::default()));
        let view = db.peek(b"h").unwrap();
        let payload = Encoder::dump_for(Dialect::Valkey, view, now, Instant::DAWN).unwrap();
        assert_eq!(Dialect::of_payload(&payload), Dialect::Valkey);
        let fields = open_payload(&payload)
            .unwrap()
            .strip_prefix(b"\x16\x02")
            .unwrap();
        assert!(fields == [a, b].concat() || fields == [b, a].concat());
    }
}

#[test]
fn what_no_key_needs_is_skipped_in_a_file_of_any_version() {
    let values = b"\x02\x02\x01\x07\x03four\x04eight...\x05\x02ab\0";
    for start in [
        &[&b"REDIS0013"[..]][..],
        &[b"REDIS0099"],
        &[b"VALKEY081"],
        &[b"REDIS0014\xf7", MODULE_ID, values],
        &[b"REDIS0013\xf3\x01\x01abc", values],
        &[b"VALKEY080\xf3\x03job\x02\0\x09\x40\x64\x7f\xff"],
    ] {
        let mut store = load(&[&start.concat(), b"\0\x01k\x01v"]).unwrap();
        assert!(store.db(DbIndex::default()).check(b"k"));
    }
}

#[test]
fn a_refusal_names_the_key_and_the_module() {
    let refusal = |parts: &[&[u8]]| load(parts).err().unwrap();
    let module = refusal(&[b"REDIS0014\x07\x03a\nb", MODULE_ID]);
    assert!(
        module.starts_with(r#"at the key "a\nb", it holds data of the module type vectorset,"#)
    );
    for file in [b"REDIS0015\x1d\x01k", b"VALKEY080\x1c\x01k"] {
        let expected = format!(
            "\"k\", keylatch does not know the type or opcode {}",
            file[9]
        );
        assert!(refusal(&[file]).contains(&expected));
    }
}

#[test]
fn the_version_is_the_oldest_that_holds_the_data() {
    let headers = |store: &Store| {
        [Dialect::Redis, Dialect::Valkey].map(|dialect| {
            Version::of_file(store, false, dialect)
                .map_or_else(|why| why.to_string(), Version::header)
        })
    };
    let (mut store, mut array) = (Store::new(1, Now::default()), Array::default());
    assert_eq!(headers(&store), ["REDIS0009"; 2]);
    put(&mut store, b"s", Stream::default());
    assert_eq!(headers(&store), ["REDIS0010"; 2]);
    let hash = timed_hash(store.now);
    put(&mut store, b"h", hash);
    array.set(7, b"v");
    put(&mut store, b"a", array);
    assert_eq!(
        headers(&store),
        ["REDIS0014", "Valkey's format cannot hold an array"]
    );
    store.db(DbIndex::default()).entry(b"a").remove(Event::DEL);
    assert_eq!(headers(&store), ["REDIS0012", "VALKEY080"]);
}
