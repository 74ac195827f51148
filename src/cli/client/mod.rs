//! A small blocking client, for `keylatch lock`, `locks` and `ping`.

mod connection;
mod escape;
mod replies;
mod session;
mod topology;
mod url;

pub use escape::{Json, Printable};
pub use replies::{Error, Value};
pub use session::{Client, Tls};
pub use url::{Address, Url};

/// Takes the bytes for a URL and for a server's replies, and returns what would be shown of them.
#[cfg(any(test, feature = "fuzz"))]
pub fn read_anything(mut bytes: &[u8]) -> Vec<String> {
    let url = Url::parse(&String::from_utf8_lossy(bytes));
    let asked = url.map_or(Address::Tcp("localhost".into(), 1), |url| url.address);
    let mut shown = vec![asked.to_string(), Json(bytes).to_string()];
    match replies::Replies::default().take(&mut bytes) {
        Ok(slots) => {
            let nodes = topology::nodes(&slots, &asked).into_iter().flatten();
            shown.extend(nodes.flatten().map(|address| address.to_string()));
        }
        Err(error) => {
            shown.extend(topology::redirection(&error, &asked).map(|it| it.address.to_string()));
            shown.push(error.to_string());
        }
    }
    shown
}
