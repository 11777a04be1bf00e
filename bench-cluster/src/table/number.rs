//! Numbers as spreadsheets write them: with a decimal comma, or with digits in groups.

/// Rows that are searched for a number that shows which mark the file uses.
const SAMPLE_ROWS: usize = 2000;
/// From here up, a spreadsheet saves a number with an exponent and six digits.
const ROUNDED: f64 = 1e11;
/// Characters that only ever separate groups of digits.
const SPACERS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'];

/// What `1.234` and `1,234` mean in one file. Other numbers speak for themselves.
#[derive(Clone, Copy)]
pub(super) struct DecimalMark {
    point: bool,
    comma: bool,
}

impl DecimalMark {
    pub(super) fn of(rows: csv::Reader<&[u8]>, separator: u8) -> Self {
        let mut sample = rows.into_records().take(SAMPLE_ROWS).flatten();
        let shown = sample.find_map(|row| row.iter().find_map(|field| shown_by(field.trim())));
        match shown {
            Some(mark) => Self { point: mark == '.', comma: mark == ',' },
            None => Self { point: true, comma: separator == b';' },
        }
    }

    pub(super) fn real(self, text: &str) -> Option<f64> {
        self.plain(text)?.parse().ok().filter(|number: &f64| number.is_finite())
    }

    /// The error ends a sentence about `text`.
    pub(super) fn integer(self, text: &str) -> Result<u64, &'static str> {
        const FAULT: &str = "is not a whole number from 0 to 18446744073709551615";
        let plain = self.plain(text).ok_or(FAULT)?;
        if plain.contains(['e', 'E']) {
            return match plain.parse::<f64>().map_err(|_| FAULT)? {
                ROUNDED.. => Err("may have lost digits; format the column as whole numbers"),
                number if number >= 0.0 && number.fract() == 0.0 => Ok(number as u64),
                _ => Err(FAULT),
            };
        }
        let (whole, fraction) = plain.split_once('.').unwrap_or((&plain, ""));
        whole.parse().ok().filter(|_| fraction.bytes().all(|digit| digit == b'0')).ok_or(FAULT)
    }

    /// The number as Rust writes it, unless its groups are malformed.
    fn plain(self, text: &str) -> Option<String> {
        let text = text.replace('\u{2212}', "-");
        let mark = shown_by(&text).unwrap_or(match text.contains(',') {
            true if self.comma => ',',
            false if !self.point => ',',
            _ => '.',
        });
        let (whole, fraction) = text.split_once(mark).unwrap_or((&text, "0"));
        let mut groups = whole.split(|c| c == '.' || c == ',' || SPACERS.contains(&c));
        let mut plain = groups.next()?.to_owned();
        let lead = plain.trim_start_matches(['-', '+']).len();
        for group in groups {
            if group.len() != 3 || !(1..=3).contains(&lead) {
                return None;
            }
            plain += group;
        }
        Some(if text.contains(mark) { format!("{plain}.{fraction}") } else { plain })
    }
}

/// The decimal mark, if `text` is a number that can be read in one way only.
fn shown_by(text: &str) -> Option<char> {
    let digits = text.trim_start_matches(['-', '+']);
    if !digits.chars().all(|c| c.is_ascii_digit() || ".,eE+-".contains(c) || SPACERS.contains(&c)) {
        return None;
    }
    let at = digits.rfind(['.', ','])?;
    let (last, other) = if digits[at..].starts_with('.') { ('.', ',') } else { (',', '.') };
    let (before, after) = (&digits[..at], &digits[at + 1..]);
    let could_group = after.len() == 3 && after.bytes().all(|byte| byte.is_ascii_digit());
    if before.contains(last) {
        return could_group.then_some(other);
    }
    let ambiguous = could_group && (1..=3).contains(&before.len()) && !before.starts_with('0');
    (!ambiguous).then_some(last)
}

#[cfg(test)]
mod tests {
    use super::*;

    const POINT: DecimalMark = DecimalMark { point: true, comma: false };
    const COMMA: DecimalMark = DecimalMark { point: false, comma: true };

    #[test]
    fn a_number_with_one_reading_needs_no_hint() {
        for mark in [POINT, COMMA] {
            for text in ["-1234.5", "-1234,5", "-1,234.5", "-1.234,5", "−1 234,5", "-1.2345e3"] {
                assert_eq!(mark.real(text), Some(-1234.5), "{text}");
            }
            for text in ["1,000,000", "1.000.000", "1'000'000", "1000000.0", "1e+06", "1000000,00"]
            {
                assert_eq!(mark.integer(text), Ok(1_000_000), "{text}");
            }
        }
    }

    #[test]
    fn the_rest_of_the_file_settles_an_ambiguous_number() {
        assert_eq!((POINT.real("1.234"), POINT.real("1,234")), (Some(1.234), Some(1234.0)));
        assert_eq!((COMMA.real("1.234"), COMMA.real("1,234")), (Some(1234.0), Some(1.234)));
    }

    #[test]
    fn malformed_and_rounded_numbers_are_refused() {
        for text in ["", ".", "1 2", "1,23,4", "nan", "inf", "1e999", "12abc"] {
            assert_eq!(POINT.real(text), None, "{text}");
        }
        for text in ["1.5", "-1", "1.23457E+11", "18446744073709551616"] {
            assert!(POINT.integer(text).is_err(), "{text}");
        }
    }
}
