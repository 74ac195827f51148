use std::collections::HashMap;

use fastrand::Rng;

use super::*;
use crate::types::packed::any_text;

type Model = HashMap<Vec<u8>, f64>;

fn any_score(rng: &mut Rng) -> f64 {
    match rng.u8(..5) {
        0 => f64::from(rng.i32(-9999..9999)) / 100.0,
        1 => rng.f64() * 10f64.powi(rng.i32(-20..30)),
        2 => [f64::INFINITY, f64::NEG_INFINITY, 2f64.powi(63)][rng.usize(..3)],
        _ => rng.i32(-3..3).into(),
    }
}

fn owned((member, score): (Text, f64)) -> (Vec<u8>, f64) {
    (member.to_vec(), score)
}

/// Compares every way of reading the set, and then removes a range from both.
fn check(set: &mut SortedSet, model: &mut Model, rng: &mut Rng) {
    let mut sorted: Vec<_> = model.clone().into_iter().collect();
    sorted.sort_by(|a, b| a.1.total_cmp(&b.1).then(a.0.cmp(&b.0)));
    assert!(set.clone().iter().map(owned).eq(sorted.clone()));
    for (rank, (member, score)) in sorted.iter().enumerate() {
        assert_eq!(set.rank(member), Some((rank, *score)));
    }
    let scores = any_score(rng)..any_score(rng);
    let within = sorted.iter().filter(|(_, score)| scores.contains(score));
    let found = set.range(set.ranks_by_score(scores.clone()));
    assert!(found.rev().map(owned).eq(within.rev().cloned()));

    let start = rng.usize(..=sorted.len());
    let ranks = start..start + (sorted.len() - start) / 8;
    set.remove_range(ranks.clone());
    sorted
        .drain(ranks)
        .for_each(|(it, _)| _ = model.remove(&it));
}

#[test]
fn behaves_like_a_sorted_map() {
    for (choices, max_len) in [(20, 9), (200, 64), (300, 70), (20_000, 30)] {
        let mut rng = Rng::with_seed(choices);
        let (mut set, mut model) = (SortedSet::default(), Model::new());
        for step in 0..4 * choices {
            let (member, score) = (any_text(&mut rng, choices, max_len), any_score(&mut rng));
            if rng.u64(..3 * choices) > step {
                assert_eq!(set.insert(&member, score), model.insert(member, score));
            } else {
                assert_eq!(set.remove(&member), model.remove(&member).is_some());
            }
            if step % (choices / 4) == 0 {
                check(&mut set, &mut model, &mut rng);
            }
        }
        assert!(model.keys().all(|member| set.remove(member)));
        assert!(set.is_spent() && set.heap_size() < 2000);
    }
}
