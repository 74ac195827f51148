//! The log against a `BTreeMap`, and the group against a table of owners.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::{Entry, Group, Id, Ledger, Log, Part, Precision, Stream, Threshold, Window};
use crate::types::{Collection, Ticket};

const NOBODY: [u8; 1] = [9];

type Strings = Vec<Vec<u8>>;

fn owned(entry: Entry) -> (Id, Strings) {
    let strings = entry.fields().flat_map(|(name, value)| [name, value]);
    let strings: Strings = strings.map(|string| string.to_vec()).collect();
    assert_eq!(strings.len(), 2 * entry.field_count());
    (entry.id, strings)
}

fn strings(rng: &mut Rng) -> Strings {
    let string = |index: usize| match (index % 2, rng.u8(..100)) {
        (0, 5..) => b"name".to_vec(),
        (_, 0) => vec![b'x'; rng.usize(..5000)],
        _ => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
    };
    (0..6).map(string).collect::<Strings>()[..2 * rng.usize(1..=3)].to_vec()
}

#[test]
fn the_log_behaves_like_a_map() {
    for seed in 0..8 {
        let mut rng = Rng::with_seed(seed);
        let (mut log, mut model) = (Log::default(), BTreeMap::<Id, Strings>::new());
        for _ in 0..2000 {
            let top = log.last_id;
            let [a, b] = [(); 2].map(|()| Id::new(rng.u64(..=top.millis + 1), rng.u64(..3)));
            match rng.u64(..100 + 200 * seed) {
                0 => {
                    let removed = log.trim(Threshold::MinId(a), Precision::Exact);
                    assert_eq!(removed, model.extract_if(..a, |_, _| true).count());
                }
                1 => {
                    let (max, limit) = (rng.usize(..300), rng.usize(..300));
                    let removed = log.trim(Threshold::MaxLen(max), Precision::WholeNodes { limit });
                    assert!(removed <= limit.min(model.len().saturating_sub(max)));
                    (0..removed).for_each(|_| _ = model.pop_first());
                }
                2 => {
                    let (may_go, mut gone) =
                        (|id: Id| id <= b && !id.millis.is_multiple_of(3), Vec::new());
                    let each = |id| gone.push(id);
                    log.trim_sparing(Threshold::MinId(a), Precision::Exact, b, may_go, each);
                    let expected = model.extract_if(..a, |&id, _| may_go(id));
                    assert!(expected.map(|(id, _)| id).eq(gone));
                }
                roll if roll % 3 == 0 => assert_eq!(log.delete(a), model.remove(&a).is_some()),
                roll => {
                    let id = match roll % 2 {
                        0 => Id::new(top.millis + 1, rng.u64(..2)),
                        _ => top.next().unwrap(),
                    };
                    let strings = model.entry(id).or_insert(strings(&mut rng));
                    log.append(id, strings.iter().map(Vec::as_slice));
                }
            }
            assert_eq!(log.len(), model.len());
            let last = model.keys().next_back().copied();
            assert_eq!(log.last().map(|entry| entry.id), last);
            let expected = model.iter().filter(|(id, _)| (a..=b).contains(id));
            let expected = expected.map(|(&id, strings)| (id, strings.clone()));
            let back = log.range_back(a..=b).map(owned);
            assert!(back.take(5).eq(expected.clone().rev().take(5)));
            assert!(log.range(a..=b).map(owned).take(5).eq(expected.take(5)));
        }
        assert!(log.after(Id::ZERO).map(owned).eq(model));
        log.trim(Threshold::MaxLen(0), Precision::Exact);
        assert_eq!(log.heap_size(), 0);
    }
}

#[test]
fn each_pending_entry_has_one_owner_or_is_released() {
    let (mut rng, mut group, mut model) = (Rng::with_seed(1), Group::default(), BTreeMap::new());
    for _ in 0..3000 {
        let (id, name) = (Id::new(rng.u64(..40), 0), [rng.u8(..4)]);
        match rng.u8(..10) {
            0 => {
                let owned = model.extract_if(.., |_, owner| *owner == name).count();
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), owned);
            }
            1..4 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            4 => {
                group.release(id, 1);
                model.insert(id, NOBODY);
            }
            5 => group.redeliver(id, rng.i64(1..9)),
            _ => {
                group.add_consumer(&name, 0);
                group.assign(id, &name, rng.i64(1..9), 1);
                model.insert(id, name);
            }
        }
        let unowned = model.values().filter(|&&owner| owner == NOBODY).count();
        assert_eq!(group.released().len(), unowned);
        let times: Vec<_> = group.by_idleness().map(|(_, it)| it.time()).collect();
        assert!(times.len() == model.len() && times.is_sorted());
        assert!(group.pending().keys().eq(model.keys()));
        for (name, consumer) in group.consumers() {
            let owned = model.iter().filter(|(_, owner)| owner[..] == name[..]);
            assert!(consumer.pending().iter().eq(owned.map(|(id, _)| id)));
        }
    }
}

fn describe(part: Part) -> String {
    match part {
        Part::Entries(node) => format!("{:?}", Vec::from_iter(node.entries().map(owned))),
        Part::Summary(it) => format!("{it:?}"),
        Part::Group(name, it) => format!("{name:?} {it:?}"),
        Part::Pending(id, it) => format!("{id:?} {it:?}"),
        Part::Consumer(name, it) => format!("{name:?} {it:?}"),
        Part::Consumers(count) | Part::Released(count) => count.to_string(),
        Part::Id(id) => format!("{id:?}"),
    }
}

fn change(stream: &mut Stream, rng: &mut Rng) {
    let (id, group, name) = (Id::new(rng.u64(..200), 0), [rng.u8(..3)], [rng.u8(..4)]);
    match rng.u8(..) {
        0 => _ = stream.remove_group(&group),
        1..20 => _ = stream.add_group(&group, Group::default()),
        20..30 => _ = stream.log_mut().delete(id),
        30..50 => {
            let next = Id::new(stream.log().last_id.millis + 1, 0);
            stream
                .log_mut()
                .append(next, [&group[..], &name].into_iter());
        }
        roll => {
            _ = stream.edit_group(&group, |group, log| match roll {
                50 => _ = group.remove_consumer(&name),
                51..60 => group.advance(log, id),
                60..100 => _ = group.acknowledge(id),
                100..120 => group.release(id, rng.u64(..9)),
                120..160 => group.redeliver(id, rng.i64(1..99)),
                _ => {
                    group.add_consumer(&name, rng.i64(1..99));
                    group.assign(id, &name, rng.i64(1..99), 1);
                }
            })
        }
    }
}

#[test]
fn a_walk_shows_the_groups_as_they_were_at_its_start() {
    for seed in 0..100 {
        let (mut rng, mut stream) = (Rng::with_seed(seed), Stream::default());
        for ticket in [1, 2].map(Ticket) {
            (0..rng.u32(..1500)).for_each(|_| change(&mut stream, &mut rng));
            let (mut expected, mut shown) = (Vec::new(), Vec::new());
            stream.parts(|part| expected.push(describe(part)));
            stream.begin_walk(ticket);
            while stream.walk_on(|part| shown.push(describe(part))) {
                assert_eq!(stream.ticket(), Some(ticket));
                (0..seed % 8).for_each(|_| change(&mut stream, &mut rng));
            }
            assert_eq!((shown, stream.ticket()), (expected, None), "seed {seed}");
        }
    }
}

#[test]
fn producers_that_have_gone_quiet_are_forgotten() {
    let mut ledger = Ledger::new(Window {
        seconds: 1,
        max_size: 5,
    });
    let mut rng = Rng::with_seed(1);
    for now in 1..50_000 {
        let producer = rng.u64(..).to_le_bytes();
        ledger.tidy(now);
        ledger.record(&producer, [(b"name"[..].into(), Id::new(now as u64, 0))]);
        assert!(ledger.find(&producer, b"name", now + 999).is_some());
        assert!(ledger.find(&producer, b"name", now + 1000).is_none());
        assert!(ledger.heap_size() < 3000 * 700);
    }
    assert_eq!(ledger.recent(49_999).count(), 1000);
    assert_eq!(ledger.counts(49_999).sum::<usize>(), 1000);
    (0..3000).for_each(|_| ledger.tidy(60_000));
    assert_eq!(ledger.heap_size(), size_of::<Ledger>());
}
