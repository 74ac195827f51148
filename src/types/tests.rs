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
    for _ in 0..300 {
        let (len, max_len) = (
            rng.choice([1, 10, 129, 513]).unwrap(),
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
        let scored = || (members.iter().enumerate()).map(|(at, member)| (member, (at / 2) as f64));

        let (mut a, mut b, mut c) = <(
            hash::builder::Builder,
            set::builder::Builder,
            sorted_set::builder::Builder,
        )>::default();
        let hash =
            (members.iter().try_for_each(|it| a.add(it, b"v", None))).and_then(|()| a.finish());
        let set = (members.iter().try_for_each(|it| b.add(it))).and_then(|()| b.finish());
        let sorted =
            (scored().try_for_each(|(it, score)| c.add(it, score))).and_then(|()| c.finish());
        assert_eq!([hash.is_err(), set.is_err(), sorted.is_err()], [repeats; 3]);
        let (Ok(hash), Ok(set), Ok(sorted)) = (hash, set, sorted) else {
            continue;
        };

        let mut model = Hash::default();
        members
            .iter()
            .for_each(|it| _ = model.insert(it, b"v", now));
        assert_eq!(
            (shape(&hash), hash.len(now)),
            (shape(&model), members.len())
        );
        assert!(members.iter().all(|it| hash.get(it, now).is_some()));
        let model = Set::from_iter(&members);
        assert_eq!((shape(&set), set.len()), (shape(&model), members.len()));
        assert!(members.iter().all(|it| set.contains(it)));
        assert!(set.encoding() == "hashtable" || set.iter().eq(model.iter()));
        let model = SortedSet::from_iter(scored());
        assert!(shape(&sorted) == shape(&model) && sorted.iter().eq(model.iter()));

        let fill = |list: &mut List| {
            members.iter().for_each(|it| list.push_back(it));
            Ok::<_, ()>(())
        };
        let (list, mut model) = (List::build(fill).unwrap(), List::default());
        fill(&mut model).unwrap();
        assert!(list.iter().eq(model.iter()) && list.heap_size() <= model.heap_size());
    }
}
