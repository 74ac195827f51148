use std::collections::HashMap;

use super::*;
use crate::types::packed::any_text;

type Model = HashMap<Vec<u8>, (Vec<u8>, Option<Instant>)>;

#[test]
fn behaves_like_a_map_that_drops_what_has_expired() {
    fastrand::seed(1);
    for (choices, max_len, kinds) in [
        (30, 64, 4),
        (900, 20, 4),
        (5, 9, 6),
        (100, 64, 6),
        (3000, 20, 6),
        (200, 5000, 6),
        (1500, 300, 5),
    ] {
        let mut rng = fastrand::Rng::with_seed(choices);
        let (mut hash, mut model) = (Hash::default(), Model::new());
        for now in (0..4000).map(Instant::from_millis) {
            model.retain(|_, (_, deadline)| deadline.is_none_or(|deadline| deadline >= now));
            let field = any_text(&mut rng, choices, 20);
            let value = any_text(&mut rng, 1000, max_len);
            let held = hash.get(&field, now).map(|value| value.to_vec());
            assert_eq!(
                held.zip(hash.deadline(&field, now)).as_ref(),
                model.get(&field)
            );
            assert_eq!(hash.len(now), model.len());
            assert_eq!(hash.has_lapsed(now), model.is_empty() && !hash.is_spent());
            match rng.u8(..kinds) {
                0 => assert_eq!(hash.remove(&field, now), model.remove(&field).is_some()),
                1 => {
                    hash.update(&field, &value, now);
                    model.entry(field).or_default().0 = value;
                }
                2 | 3 => {
                    let is_new = hash.insert(&field, &value, now);
                    assert_eq!(is_new, model.insert(field, (value, None)).is_none());
                }
                _ => {
                    let deadline = Some(now.plus_millis(rng.i64(0..choices as i64)));
                    let deadline = deadline.filter(|_| rng.u8(..8) > 0);
                    hash.set_deadline(&field, deadline, now);
                    model.entry(field).and_modify(|held| held.1 = deadline);
                }
            }
            if rng.u8(..50) == 0 {
                hash.expire_some(now, |_| {});
                hash = hash.clone();
                let (mut cursor, mut seen) = (None, 0);
                while cursor != Some(0) {
                    cursor = Some(hash.scan(cursor.unwrap_or(0), now, |_, _| seen += 1));
                }
                assert_eq!(seen, model.len());
                assert_eq!(hash.iter(now).count(), model.len());
                assert!(
                    hash.iter(now)
                        .all(|(field, value)| model[&*field].0 == *value)
                );
            }
        }
    }
}

#[test]
fn deadlines_cost_a_small_hash_a_few_bytes() {
    let (mut hash, now) = (Hash::default(), Instant::DAWN);
    for field in 0..100 {
        hash.insert(format!("f{field}").as_bytes(), b"value", now);
    }
    let before = hash.heap_size();
    hash.set_deadline(b"f7", Some(Instant::from_millis(1 << 40)), now);
    assert_eq!(hash.heap_size() - before, 99 + 7);
}
