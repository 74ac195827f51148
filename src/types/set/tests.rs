use std::collections::HashSet;

use super::*;
use crate::types::packed::any_text;

#[test]
fn behaves_like_a_hash_set() {
    fastrand::seed(1);
    for (choices, max_len) in [(8, 0), (400, 0), (2000, 0), (100, 64), (30_000, 200)] {
        let mut rng = fastrand::Rng::with_seed(choices);
        let (mut set, mut model) = (Set::default(), HashSet::new());
        for step in 0..4 * choices {
            let member = any_text(&mut rng, choices, max_len);
            assert_eq!(set.contains(&member), model.contains(&member));
            if rng.u64(..3 * choices) > step {
                assert_eq!(set.insert(&member), model.insert(member));
            } else {
                assert_eq!(set.remove(&member), model.remove(&member));
            }
            if step % (choices / 4) == 0 {
                assert_eq!((set.len(), set.iter().count()), (model.len(), model.len()));
                assert!(set.iter().all(|member| model.contains(&*member)));
                let mut has = set.prober();
                for value in (-300..300).chain((0..300).map(|_| rng.i64(-300..300))) {
                    let expected = model.contains(value.to_string().as_bytes());
                    assert_eq!(has(Element::Integer(value)), expected);
                }
            }
        }
        while let Some(member) = set.random().map(|member| member.to_vec()) {
            assert!(set.remove(&member) && model.remove(&member));
        }
        assert!(model.is_empty() && set.heap_size() < 200);
    }
}

#[test]
fn a_scan_misses_nothing_while_the_set_grows_and_shrinks() {
    fastrand::seed(1);
    let lasting = (0..1000).map(|n| format!("lasting {n}").into_bytes());
    let mut unseen: HashSet<_> = lasting.collect();
    let (mut set, mut cursor): (Set, _) = (unseen.iter().collect(), 0);
    for step in 0.. {
        cursor = set.scan(cursor, |member| _ = unseen.remove(member));
        if cursor == 0 {
            break;
        }
        for passing in (0..300).map(|n| format!("{} {n}", step % 20).into_bytes()) {
            assert!(set.remove(&passing) || set.insert(&passing));
        }
    }
    assert!(unseen.is_empty());
}
