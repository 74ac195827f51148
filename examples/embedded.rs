//! A test that needs a lock server, and half an hour to pass: `cargo run --example embedded`.

use std::time::Duration;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = keylatch::Server::start()?;
    let mut client = redis::Client::open(server.url())?.get_connection()?;

    let lease = Duration::from_secs(30 * 60);
    let mut acquire = |owner: &str| {
        redis::cmd("LOCK.ACQUIRE")
            .arg("job")
            .arg(owner)
            .arg(lease.as_millis() as u64)
            .query::<Option<i64>>(&mut client)
    };
    println!("alice gets {:?}", acquire("alice")?);
    println!("bob gets {:?}", acquire("bob")?);
    server.advance_clock(lease + Duration::from_millis(1));
    println!("after her lease, bob gets {:?}", acquire("bob")?);
    Ok(())
}
