//! PLACEHOLDER

#[derive(Clone, Default)]
pub struct Set;

impl super::Collection for Set {
    fn heap_size(&self) -> usize {
        0
    }
    fn is_spent(&self) -> bool {
        true
    }
    fn encoding(&self) -> &'static str {
        ""
    }
}
