//! The builders against adding members one at a time.

use super::packed::any_text;
use super::*;
use crate::time::Instant;

fn shape(collection: &impl Collection) -> (&'static str, bool) {
    (collection.encoding(), collection.is_spent())
}

#[test]
fn builders_make_the_same_collections_and_refuse_repeats() {
    let (mut rng, now) = (fastrand::Rng::with_seed(1), Instant::DAWN);
    for _ in 0..150 {
        let (len, max_len) = (
            rng.choice([1, 10, 129, 513, 2400]).unwrap(),
            rng.choice([0, 20, 66]).unwrap(),
        );
        let mut members: Vec<_> = (0..len)
            .map(|_| any_text(&mut rng, u64::MAX, max_len))
            .collect();
        members.sort();
        members.dedup();
        if rng.bool() {
            rng.shuffle(&mut members);
        }
        let repeats = rng.bool();
        if repeats {
            let twin = members[rng.usize(..members.len())].clone();
            members.insert(rng.usize(..=members.len()), twin);
        }
        let order = rng.choice([1.0, -1.0, f64::NAN]).unwrap();
        let score = |at: usize| match order * at as f64 {
            score if score.is_nan() => (at % 7) as f64,
            score => score,
        };
        let scored = || (members.iter().enumerate()).map(|(at, member)| (member, score(at)));

        let mut a = hash::builder::Builder::expecting(members.len());
        let mut b = set::builder::Builder::expecting(members.len());
        let mut c = sorted_set::builder::Builder::default();
        // Long values are kept apart from short ones, where a repeat must be found too.
        let value = |at: usize| &[b'v'; 200][..if len > 512 { at % 2 * 200 } else { 1 }];
        let hash = (members.iter().enumerate())
            .try_for_each(|(at, it)| a.add(it, value(at), None))
            .and_then(|()| a.finish());
        members.iter().for_each(|it| b.add(Element::of(it)));
        scored().for_each(|(it, score)| c.add(it, score));
        let (set, sorted) = (b.finish(), c.finish());
        assert_eq!([hash.is_err(), set.is_err(), sorted.is_err()], [repeats; 3]);
        let (Ok(hash), Ok(set), Ok(mut sorted)) = (hash, set, sorted) else {
            continue;
        };

        let mut model = Hash::default();
        (members.iter().enumerate()).for_each(|(at, it)| _ = model.insert(it, value(at), now));
        assert_eq!(
            (shape(&hash), hash.len(now)),
            (shape(&model), members.len())
        );
        assert!(members.iter().all(|it| hash.get(it, now).is_some()));
        let model = Set::from_iter(&members);
        assert_eq!((shape(&set), set.len()), (shape(&model), members.len()));
        assert!(members.iter().all(|it| set.contains(it)));
        assert!(set.encoding() == "hashtable" || set.iter().eq(model.iter()));
        let mut listed: Vec<_> = members.iter().map(|it| Element::of(it)).collect();
        set::builder::arrange(&mut listed);
        assert!(set.encoding() == "hashtable" || model.elements().eq(listed));

        let mut model = SortedSet::default();
        scored().for_each(|(it, score)| _ = model.insert(it, score));
        assert!(shape(&sorted) == shape(&model) && sorted.iter().eq(model.iter()));
        for member in &members {
            assert_eq!(sorted.rank(member), model.rank(member));
            assert!(sorted.remove(member) && model.remove(member));
        }

        let (mut list, mut model) = (list::builder::Builder::default(), List::default());
        for member in &members {
            list.add(Element::of(member));
            model.push_back(member);
        }
        let list = list.finish();
        assert!(list.iter().eq(model.iter()) && list.iter().rev().eq(model.iter().rev()));
        assert!(list.heap_size() <= model.heap_size());
    }
}
