use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;

use super::*;

fn put(table: &mut Table<()>, key: u32, deadline: Option<Instant>) {
    let record = Record::inline(&key.to_be_bytes(), b"value", deadline).unwrap();
    match table.find(record.key()) {
        Ok(slot) => table.update(slot, |_| record),
        Err(hash) => drop(table.insert(hash, record)),
    }
}

fn delete(table: &mut Table<()>, key: u32) -> bool {
    table
        .find(&key.to_be_bytes())
        .map(|slot| table.remove(slot))
        .is_ok()
}

fn key_of(record: &Record<()>) -> u32 {
    u32::from_be_bytes(record.key().try_into().unwrap())
}

fn filled(len: u32) -> Table<()> {
    let mut table = Table::default();
    (0..len).for_each(|key| put(&mut table, key, None));
    table
}

#[test]
fn buckets_cost_little_at_any_size_and_go_when_the_keys_go() {
    let mut table = Table::default();
    for key in 0..200_000 {
        put(&mut table, key, None);
        // A segment that has just split is under half full.
        assert!(
            key < 5_000 || table.directory.size() < 22 * table.len(),
            "at {key} keys"
        );
    }
    assert!((0..200_000).all(|key| delete(&mut table, key)));
    assert!(table.size() < 1024, "{} bytes are left", table.size());
}

#[test]
fn deleting_in_scan_order_empties_the_table() {
    let (mut table, mut cursor) = (filled(50_000), 0);
    loop {
        let mut keys = Vec::new();
        cursor = table.scan(cursor, |record| keys.push(key_of(record)));
        assert!(keys.iter().all(|&key| delete(&mut table, key)));
        assert_eq!(table.random().is_none(), table.is_empty());
        if cursor == 0 {
            break;
        }
    }
    assert!(table.is_empty());
}

#[test]
fn random_records_are_evenly_spread() {
    fastrand::seed(1);
    let (table, mut counts) = (filled(4_000), [0; 4_000]);
    (0..800_000).for_each(|_| counts[key_of(table.random().unwrap()) as usize] += 1);
    assert!(counts.iter().all(|count| (120..280).contains(count)));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    #[test]
    fn behaves_like_a_map_with_deadlines(seed: u64) {
        fastrand::seed(seed);
        let (mut table, mut model) = (Table::default(), BTreeMap::new());
        for round in 0..20 {
            let (now, share_of_puts) = (Instant::from_millis(round * 10), fastrand::f32());
            for _ in 0..5_000 {
                let key = fastrand::u32(..10_000);
                if fastrand::f32() < share_of_puts {
                    let deadline = fastrand::bool().then(|| now.plus_millis(fastrand::i64(0..40)));
                    put(&mut table, key, deadline);
                    model.insert(key, deadline);
                } else {
                    prop_assert_eq!(delete(&mut table, key), model.remove(&key).is_some());
                }
            }
            while table.earliest_deadline().is_some_and(|earliest| earliest < now) {
                table.sweep(now, drop);
            }
            model.retain(|_, deadline| deadline.is_none_or(|deadline| deadline >= now));
            prop_assert!(table.iter().map(|r| (key_of(r), r.deadline())).collect::<BTreeMap<_, _>>() == model);
            prop_assert_eq!(table.len(), model.len());
            prop_assert_eq!(table.deadlines().map_or(0, |(count, _)| count), model.values().flatten().count());
        }
    }

    #[test]
    fn a_scan_visits_each_lasting_key_once_while_the_table_resizes(seed: u64) {
        fastrand::seed(seed);
        let (mut table, mut seen, mut cursor) = (filled(1_000), BTreeSet::new(), 0);
        loop {
            cursor = table.scan(cursor, |record| assert!(seen.insert(key_of(record))));
            if cursor == 0 {
                break;
            }
            match fastrand::u8(..100) {
                0 => (1_000..9_000).for_each(|key| put(&mut table, key, None)),
                1 => (1_000..9_000).for_each(|key| _ = delete(&mut table, key)),
                _ => {}
            }
        }
        prop_assert!((0..1_000).all(|key| seen.contains(&key)));
    }
}
