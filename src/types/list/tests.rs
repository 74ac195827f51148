//! The list against a `Vec`.

use fastrand::Rng;

use super::{End, List};
use crate::types::Collection;

fn value(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..100) {
        0 => vec![b'h'; rng.usize(8000..70_000)],
        1..20 => vec![b'l'; rng.usize(140..900)],
        20..40 => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        40..70 => rng.i8(-2..3).to_string().into(),
        _ => vec![b's'; rng.usize(..4)],
    }
}

#[test]
fn it_behaves_like_a_vector() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let (mut list, mut model) = (List::default(), Vec::<Vec<u8>>::new());
        for _ in 0..1500 {
            let (value, index) = (value(&mut rng), rng.usize(..=model.len()));
            let end = if rng.bool() { End::Front } else { End::Back };
            match rng.u64(..12 + seed) {
                0 => {
                    let count = rng.usize(..12);
                    list.discard(end, count);
                    model.drain(end.span(count, model.len()));
                }
                1 => {
                    let mut found: Vec<_> =
                        (0..model.len()).filter(|&at| model[at] == value).collect();
                    let limit = rng.usize(1..30);
                    found = found[end.span(limit, found.len())].to_vec();
                    assert_eq!(list.remove_equal(&value, end, limit), found.len());
                    found.iter().rev().for_each(|&at| _ = model.remove(at));
                }
                2..5 if index < model.len() => {
                    list.set(index, &value);
                    model[index] = value;
                }
                2..8 => {
                    list.insert(index, &value);
                    model.insert(index, value);
                }
                _ => {
                    list.push(end, &value);
                    assert_eq!(*list.peek(end).unwrap(), *value);
                    model.insert(end.span(0, model.len()).start, value);
                }
            }
            assert_eq!(list.len(), model.len());
            let index = index.min(model.len());
            let found = list.iter_from(index).next();
            assert_eq!(found.as_deref(), model.get(index).map(Vec::as_slice));
        }
        let owned = |element: super::Text| element.to_vec();
        assert!(list.iter().map(owned).eq(model.iter().cloned()));
        assert!(list.iter().rev().map(owned).eq(model.into_iter().rev()));
        list.discard(End::Back, usize::MAX);
        assert_eq!(list.heap_size(), 0);
    }
}

#[test]
fn chunks_stay_well_filled_under_edits_in_the_middle() {
    let (mut list, mut rng) = (List::default(), Rng::with_seed(1));
    for n in 0..20_000 {
        let value = if n % 10 == 0 { b"keep it" } else { b"drop it" };
        list.insert(rng.usize(..=list.len()), value);
    }
    assert!(list.heap_size() < 2 * 8 * list.len());
    list.remove_equal(b"drop it", End::Front, usize::MAX);
    assert!(list.heap_size() < 2 * 8 * list.len());
}
