use crate::testing::harness::Harness;
use crate::testing::transcript;

#[test]
fn every_transcript_holds_in_both_protocols() {
    let (mut cases, mut mismatches) = (0, Vec::new());
    for path in transcript::files() {
        for case in transcript::parse(&std::fs::read_to_string(&path).unwrap()) {
            cases += 1;
            for resp3 in [false, true] {
                let found = case.check(&mut Harness::new(), resp3);
                mismatches.extend(
                    found
                        .iter()
                        .map(|mismatch| format!("{}: {mismatch}", path.display())),
                );
            }
        }
    }
    assert!(
        cases > 0 && mismatches.is_empty(),
        "{}",
        mismatches.join("\n")
    );
}
