//! What `keylatch lock`, `locks` and `ping` read: a URL, and a server's replies. Nothing that they
//! show of either may reach the terminal as a control character.

pub fn run(input: &[u8]) {
    for text in crate::cli::read_anything(input) {
        assert!(!text.contains(char::is_control), "{text:?}");
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "rediss://user:p%40ss@[::1]:7000/3",
        "unix://:secret@/run/keylatch.sock?db=2",
        "-MOVED 3300 127.0.0.1:7001\r\n",
        "-REDIRECT :7001\r\n",
        "*1\r\n*4\r\n:0\r\n:16383\r\n*2\r\n$4\r\nhost\r\n:7001\r\n*2\r\n$-1\r\n:7002\r\n",
    ];
    seeds.map(Vec::from).into()
}
