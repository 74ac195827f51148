//! The values of cjson's settings.

#[derive(Clone, Copy, PartialEq)]
pub enum Switch {
    Off,
    On,
    /// For numbers that JSON lacks: write `null`.
    Null,
}

#[derive(Clone, Copy)]
pub struct Settings {
    /// Whether a list with too many holes becomes an object, rather than an error.
    pub converts_sparse: Switch,
    pub sparse_ratio: usize,
    pub sparse_safe: usize,
    pub encode_max_depth: usize,
    pub decode_max_depth: usize,
    pub precision: usize,
    pub keeps_buffer: Switch,
    pub encodes_invalid: Switch,
    pub decodes_invalid: Switch,
    /// Whether a decoded array gets a metatable that says what it is.
    pub marks_arrays: Switch,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            converts_sparse: Switch::Off,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_max_depth: 1000,
            decode_max_depth: 1000,
            precision: 14,
            keeps_buffer: Switch::On,
            encodes_invalid: Switch::Off,
            decodes_invalid: Switch::On,
            marks_arrays: Switch::Off,
        }
    }
}
