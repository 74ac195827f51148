//! Publishes the keyspace notifications that `notify-keyspace-events` asks for.

use crate::config::Notify;
use crate::engine::state::clients::Clients;
use crate::engine::state::pubsub::{Kind, PubSub};
use crate::store::{Change, Class, Journal};

pub fn announce(pubsub: &mut PubSub, clients: &mut Clients, wanted: Notify, changes: &Journal) {
    let mut noted = changes.fields().peekable();
    for (index, change) in changes.iter().enumerate() {
        let Change::Key { db, key, event } = change else {
            continue;
        };
        let is_its_own = |&(from, _): &(usize, _)| event.class == Class::Hash && from <= index;
        let fields: Vec<_> = std::iter::from_fn(|| Some(noted.next_if(is_its_own)?.1)).collect();
        if !letter_of(event.class).is_some_and(|class| wanted.contains(class)) {
            continue;
        }
        let mut send = |form, prefix: &str, subject: &[&[u8]], message: &[&[u8]]| {
            if wanted.contains(form) {
                let channel =
                    [format!("__{prefix}@{db}__:").as_bytes(), &subject.concat()].concat();
                pubsub.publish(clients, Kind::Channel, &channel, &message.concat());
            }
        };
        let name = event.name.as_bytes();
        send(Notify::KEYSPACE, "keyspace", &[key], &[name]);
        send(Notify::KEYEVENT, "keyevent", &[name], &[key]);
        if fields.is_empty() {
            continue;
        }
        let list = counted(&fields);
        send(
            Notify::SUBKEYSPACE,
            "subkeyspace",
            &[key],
            &[name, b"|", &list],
        );
        send(
            Notify::SUBKEYEVENT,
            "subkeyevent",
            &[name],
            &[&counted(&[key]), b"|", &list],
        );
        // A line break in the key would make the channel's name ambiguous.
        if wanted.contains(Notify::SUBKEYSPACE_ITEM) && !key.contains(&b'\n') {
            for field in fields {
                send(
                    Notify::SUBKEYSPACE_ITEM,
                    "subkeyspaceitem",
                    &[key, b"\n", field],
                    &[name],
                );
            }
        }
        send(
            Notify::SUBKEYSPACE_EVENT,
            "subkeyspaceevent",
            &[name, b"|", key],
            &[&list],
        );
    }
}

/// Such as `1:a,2:bb`.
fn counted(words: &[&[u8]]) -> Vec<u8> {
    let spell = |word: &&[u8]| [format!("{}:", word.len()).as_bytes(), word].concat();
    words.iter().map(spell).collect::<Vec<_>>().join(&b',')
}

fn letter_of(class: Class) -> Option<Notify> {
    Some(match class {
        Class::Generic => Notify::GENERIC,
        Class::String => Notify::STRING,
        Class::List => Notify::LIST,
        Class::Set => Notify::SET,
        Class::Hash => Notify::HASH,
        Class::SortedSet => Notify::SORTED_SET,
        Class::Stream => Notify::STREAM,
        Class::Array => Notify::ARRAY,
        Class::Expired => Notify::EXPIRED,
        Class::Evicted => Notify::EVICTED,
        Class::Miss => Notify::MISS,
        Class::New => Notify::NEW,
        Class::Overwritten => Notify::OVERWRITTEN,
        Class::TypeChanged => Notify::TYPE_CHANGED,
        Class::Unannounced => return None,
    })
}
