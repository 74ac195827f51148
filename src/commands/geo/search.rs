//! Running a search, and replying with or storing what it finds.

use super::query::{Form, Options, Order, Query, Region};
use super::{READS, REPLACES, grid, reply_distance, reply_point};
use crate::commands::spec::KeyPositions;
use crate::commands::{Keyword, Outcome, Parse};
use crate::resp::{Args, Reply};
use crate::store::{Class, Db};
use crate::types::{SortedSet, Text};

struct Place<'s> {
    name: Text<'s>,
    score: f64,
    /// In the query's unit.
    distance: f64,
}

/// `GEOSEARCHSTORE destination source ...`
pub fn geosearchstore(db: &mut Db, mut args: Args, reply: &mut Reply) -> Outcome {
    let destination = args.next();
    search(db, args, reply, Form::Search(destination))
}

/// `GEOSEARCH key ...`, `GEORADIUS key ...` and `GEORADIUSBYMEMBER key ...`
pub fn search<'a>(db: &mut Db, mut args: Args<'a>, reply: &mut Reply, form: Form<'a>) -> Outcome {
    let set = db.read_as::<SortedSet>(args.bytes()?)?;
    let query = Query::parse(args, form, set)?;
    let places = set.map(|set| find(set, &query)).unwrap_or_default();
    let options = &query.options;
    let Some(destination) = options.destination else {
        reply.array(places.len());
        places
            .into_iter()
            .for_each(|place| reply_place(reply, &place, options));
        return Ok(());
    };
    let scored = places
        .into_iter()
        .map(|place| match options.stores_distance {
            true => (place.name, place.distance),
            false => (place.name, place.score),
        });
    let result: SortedSet = scored.collect();
    let event = match form {
        Form::Search(_) => "geosearchstore",
        Form::ByPoint(_) | Form::ByMember(_) => "georadiusstore",
    };
    reply.count(result.len());
    (db.entry(destination)).set_collection(result, Class::SortedSet.event(event));
    Ok(())
}

fn find<'s>(set: &'s SortedSet, query: &Query) -> Vec<Place<'s>> {
    let count = query.options.count.unwrap_or(usize::MAX);
    let cells = match &query.region {
        Region::Around(area) => grid::cover(*area),
        Region::Within(polygon, _) => grid::cover_box(polygon.bounds()),
    };
    let mut places: Vec<_> = cells
        .into_iter()
        .map(|scores| set.ranks_by_score(scores))
        .filter(|ranks| !ranks.is_empty())
        .flat_map(|ranks| set.range(ranks))
        .filter_map(|(name, score)| {
            let distance = query.region.distance_within(grid::point_at(score))? / query.unit;
            Some(Place {
                name,
                score,
                distance,
            })
        })
        .take(if query.options.takes_any {
            count
        } else {
            usize::MAX
        })
        .collect();
    match query.options.order {
        Some(Order::NearestFirst) => places.sort_by(|a, b| a.distance.total_cmp(&b.distance)),
        Some(Order::FurthestFirst) => places.sort_by(|a, b| b.distance.total_cmp(&a.distance)),
        None => {}
    }
    places.truncate(count);
    places
}

fn reply_place(reply: &mut Reply, place: &Place, options: &Options) {
    if options.details() > 0 {
        reply.array(1 + options.details());
    }
    reply.bulk(place.name);
    if options.with_distance {
        reply_distance(reply, place.distance);
    }
    if options.with_hash {
        reply.integer(place.score as i64);
    }
    if options.with_point {
        reply_point(reply, grid::point_at(place.score));
    }
}

/// The source, and the key after each `STORE` or `STOREDIST` from position `at` on.
pub fn store_keys(request: Args, mut at: usize) -> KeyPositions {
    let mut keys = vec![(1, READS)];
    while let Some(option) = request.get(at).filter(|_| at + 1 < request.len()) {
        if let b"STORE" | b"STOREDIST" = &*Keyword::new(option) {
            at += 1;
            keys.push((at, REPLACES));
        }
        at += 1;
    }
    keys
}
