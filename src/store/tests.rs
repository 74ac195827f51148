//! The expiry of hash fields, which only the journal and a fake clock can show.

use super::*;
use crate::time::{Instant, Now};
use crate::types::Feature;
use crate::types::Hash;

const DB: DbIndex = DbIndex(0);

/// A store whose key `h` has a field for each of `deadlines`.
fn store_with(deadlines: impl IntoIterator<Item = Option<i64>>) -> Store {
    let mut store = Store::new(2, Now::default());
    let (now, mut db) = (store.now.instant(), store.db(DB));
    let mut hash = db.edit_or_create::<Hash>(b"h").unwrap();
    for (field, deadline) in deadlines.into_iter().enumerate() {
        let field = field.to_string().into_bytes();
        hash.insert(&field, b"v", now);
        hash.set_deadline(&field, deadline.map(Instant::from_millis), now);
    }
    hash.changed(Class::Hash.event("hset"));
    drop(hash);
    store.journal.is_on = true;
    store
}

/// Runs the timer at `millis`, and returns the events.
fn events_at(store: &mut Store, millis: i64) -> Vec<&'static str> {
    store.journal.clear();
    store.now.micros = millis * 1000;
    while store.now.is_past(store.earliest_deadline()) {
        store.expire_some();
    }
    let name = |change| match change {
        Change::Key { event, .. } => Some(event.name),
        _ => None,
    };
    store.journal.iter().filter_map(name).collect()
}

#[test]
fn fields_expire_untouched_wherever_their_hash_goes() {
    let journeys: [fn(&mut Store); 4] = [
        |_| {},
        |store| store.db(DB).swap_with(DbIndex(1)),
        |store| {
            let value = store.db(DB).entry(b"h").take_quietly().unwrap();
            store.db(DbIndex(1)).entry(b"g").attach(value, Event::SET);
        },
        |store| {
            let copy = store.db(DB).entry(b"h").duplicate().unwrap();
            store.db(DB).entry(b"h").attach(copy, Event::SET);
        },
    ];
    for journey in journeys {
        let mut store = store_with([Some(10), Some(20)]);
        journey(&mut store);
        assert!(events_at(&mut store, 10).is_empty());
        assert_eq!(events_at(&mut store, 11), ["hexpired"]);
        assert_eq!(events_at(&mut store, 21), ["hexpired", "del"]);
        assert!(
            store
                .keyspaces
                .iter()
                .all(|it| it.size() == it.table.size())
        );
    }
}

#[test]
fn a_frozen_store_hides_expired_fields_and_keeps_them() {
    let mut store = store_with([Some(10), Some(20)]);
    store.is_frozen = true;
    for (millis, len) in [(11, Some(1)), (21, None)] {
        assert!(events_at(&mut store, millis).is_empty());
        let (now, mut db) = (store.now.instant(), store.db(DB));
        assert_eq!(db.peek(b"h").is_some(), len.is_some());
        assert_eq!(db.read_as::<Hash>(b"h").unwrap().map(|it| it.len(now)), len);
        assert!(store.journal.is_empty());
    }
    store.is_frozen = false;
    assert_eq!(events_at(&mut store, 21), ["hexpired", "del"]);
}

#[test]
fn a_large_hash_loses_its_fields_in_steps() {
    let mut store = store_with((0..20_000).map(|n| (n > 0).then_some(10)));
    let events = events_at(&mut store, 11);
    assert!(events.len() > 10 && events.iter().all(|&name| name == "hexpired"));
    assert!(store.db(DB).read(b"h").unwrap().size() < 2000);
}

#[test]
fn alarms_outlast_the_resizing_of_the_table_and_the_eviction_hand() {
    let mut store = store_with([Some(10), None]);
    for key in (0..5000_u32).map(u32::to_le_bytes) {
        (store.db(DB).entry(&key)).set_string(b"v", None, Event::SET);
    }
    (store.db(DB).entry(b"lease")).set_string(b"v", Some(Instant::NEVER), Event::SET);
    (0..100).for_each(|_| store.sample(5, true, |_, _| {}));
    assert_eq!(store.newest_feature(), Feature::FieldDeadlines);
    assert_eq!(events_at(&mut store, 11), ["hexpired"]);
    assert_eq!(store.newest_feature(), Feature::Plain);
}
