//! The array against a map.

use super::*;
use crate::types::packed::any_text;

fn assert_sound(array: &Array) {
    let all = &array.0;
    let slices = || std::iter::once((&0, &all.first)).chain(&all.rest);
    for (&bound, slice) in slices() {
        assert!(bound == 0 || slice.len() > 0);
        assert!(slice.len() <= 2 || slice.heap_size() <= SLICE_BYTES + 14);
        assert!(rows(slice).all(|(index, _)| array.slice(index).0 == bound));
    }
    assert_eq!(all.bytes, slices().map(|it| it.1.heap_size()).sum());
    assert_eq!(array.slice_count(), array.slices().count());
}

#[test]
fn it_behaves_as_a_map_from_index_to_value() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut array, mut model) = (Array::default(), BTreeMap::new());
        let width = rng.choice([5, 100, 1000]).unwrap();
        let max_len = rng.choice([3, 200, 6000]).unwrap();
        for _ in 0..1500 {
            let base = rng.choice([0, 0, i64::MAX as u64 - 2, MAX_INDEX - width]);
            let index = base.unwrap() + rng.u64(..=width);
            let reach = rng.choice([0, 0, 3, 70, width]).unwrap();
            let range = index..=index.saturating_add(reach).min(MAX_INDEX);
            match rng.u8(..20) {
                0 => {
                    let before = model.len();
                    model.retain(|index, _| !range.contains(index));
                    assert_eq!(array.remove(range), before - model.len());
                }
                1..4 => {
                    let expected = || {
                        model
                            .range(range.clone())
                            .map(|(&at, v)| (at, Vec::clone(v)))
                    };
                    let actual = || array.range(range.clone()).map(|(at, v)| (at, v.to_vec()));
                    assert!(actual().eq(expected()) && actual().rev().eq(expected().rev()));
                    assert_sound(&array);
                }
                _ => {
                    let value = any_text(&mut rng, 1000, max_len);
                    assert_eq!(
                        array.set(index, &value),
                        model.insert(index, value).is_none()
                    );
                }
            }
            assert_eq!(
                array.get(index).as_deref(),
                model.get(&index).map(Vec::as_slice)
            );
            assert_eq!(array.count(), model.len());
            assert_eq!(array.len(), model.keys().last().map_or(0, |last| last + 1));
        }
        assert_eq!(array.remove(0..=MAX_INDEX), model.len());
        assert_eq!(array.heap_size(), Array::default().heap_size());
    }
}

#[test]
fn memory_follows_the_elements_whatever_their_indexes_and_order() {
    let orders: [fn(u64) -> u64; 4] = [
        |n| n,
        |n| MAX_INDEX - n,
        |n| n << 40,
        |n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15),
    ];
    for index in orders {
        let mut array = Array::default();
        (0..20_000).for_each(|n| _ = array.set(index(n), b"value"));
        assert!(array.heap_size() <= 20_000 * 19, "{}", array.heap_size());
    }
}
