//! Parses numbers as C, Fortran and word processors write them.

use super::text::quote;

/// Whether a reader accepts ±∞ as a value. Only bounds on variables may be infinite.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Infinity {
    Allowed,
    Refused,
}

impl Infinity {
    /// Whether a reader accepts `value`: it is finite, or it is infinite and that is allowed. NaN is never accepted.
    pub fn admits(self, value: f64) -> bool {
        value.is_finite() || (self == Self::Allowed && value.is_infinite())
    }
}

/// Parses a whole token as a float, which may be infinite or NaN. Fortran's `D` exponent and the Unicode minus are
/// accepted. `None` if the token is not a number.
pub(super) fn parse(token: &[u8]) -> Option<f64> {
    fast_float2::parse(token).ok().or_else(|| {
        let mut text =
            str::from_utf8(token).ok().filter(|text| text.len() < 100)?.replace('−', "-").replace(['D', 'd'], "e");
        // Fortran drops the letter before an exponent of three digits.
        if let [.., b'0'..=b'9', b'+' | b'-', b'1'..=b'3', b'0'..=b'9', b'0'..=b'9'] = text.as_bytes()
            && text.contains('.')
        {
            text.insert(text.len() - 4, 'e');
        }
        fast_float2::parse(text).ok()
    })
}

/// Parses a token as a finite number, or gives the reason for refusing it. An infinite value passes only if `infinity`
/// allows it and it is spelt out, as `inf` is: an overflow never does.
pub(super) fn value(token: &[u8], infinity: Infinity) -> Result<f64, String> {
    match parse(token) {
        Some(value) if value.is_finite() => Ok(value),
        Some(_) if token.iter().any(u8::is_ascii_digit) => {
            Err(format!("{} is too large for floating point; rescale the data", quote(token)))
        }
        Some(value) if infinity.admits(value) => Ok(value),
        Some(_) => Err(format!("{} is not a finite number; replace it with one", quote(token))),
        None if token.contains(&b',') => {
            Err(format!("{} is not a number; use a decimal point, and spaces between numbers", quote(token)))
        }
        None => Err(format!("{} is not a number", quote(token))),
    }
}

/// Parses a count or an index, which may be written as a float. `None` if it is not a whole number from 0 up.
pub(super) fn whole(token: &[u8]) -> Option<u64> {
    parse(token).filter(|value| *value >= 0.0 && value.fract() == 0.0).map(|value| value as u64)
}

/// Parses up to eight leading decimal digits at once, with no branch on their count, and advances `text` past them.
/// `None` if there is no digit, or fewer than eight bytes are left.
#[inline(always)]
pub(super) fn take_digits(text: &mut &[u8]) -> Option<u64> {
    const ONES: u64 = u64::MAX / 0xff;
    let digits = u64::from_le_bytes(*text.first_chunk()?) ^ (ONES * u64::from(b'0'));
    // Sets the top bit of each byte that is not a digit. A carry can only spoil the bytes after the first such byte.
    let others = (digits | digits.wrapping_add(ONES * 0x76)) & (ONES * 0x80);
    let count = others.trailing_zeros() / 8;
    *text = &text[count as usize..];
    // Shift out the bytes after the digits, and then merge neighbours into numbers of two, four and eight digits.
    let digits = digits.checked_shl(64 - 8 * count)?;
    let pairs = (digits * 10 + (digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000) + (fours >> 32)) & 0xffff_ffff)
}

/// The value and the length of a leading whole number such as `12` or `12.0`, if it has up to eight digits and ends its
/// line. Many files hold no other numbers.
#[inline(always)]
fn leading_whole_number(text: &[u8]) -> Option<(f64, usize)> {
    let mut rest = text;
    let value = take_digits(&mut rest)?;
    let rest = rest.strip_prefix(b".0").unwrap_or(rest);
    matches!(rest.first()?, b'\n' | b'\r').then_some((value as f64, text.len() - rest.len()))
}

/// Parses a leading float, and advances `text` past it. The sign is handled without a branch, which would be
/// mispredicted half the time. `None` if `text` does not start with a number, or starts with `+`.
#[inline(always)]
pub(super) fn take_float(text: &mut &[u8]) -> Option<f64> {
    let is_negative = *text.first()? == b'-';
    let unsigned = &text[usize::from(is_negative)..];
    let general =
        || fast_float2::parse_partial::<f64, _>(unsigned).ok().filter(|_| !matches!(unsigned[0], b'-' | b'+'));
    let (size, length) = leading_whole_number(unsigned).or_else(general)?;
    *text = &unsigned[length..];
    Some(f64::from_bits(size.to_bits() | u64::from(is_negative) << 63))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_is_taken_as_the_standard_library_parses_it() {
        for word in ["0", "-0.0", "7", "-196.0", "12345678", "123456789", "1.05", "1.0e3", "3.00", "5.", ".0", "2e0"] {
            let text = format!("{word}\n1 2 3 4 5");
            let mut rest = text.as_bytes();
            assert_eq!(take_float(&mut rest).map(f64::to_bits), word.parse().ok().map(f64::to_bits), "{word}");
            assert_eq!(rest.len(), text.len() - word.len());
        }
    }

    #[test]
    fn digits_are_taken_up_to_any_other_byte() {
        for (number, after) in
            [0, 7, 42, 90_909, 1_234_567, 99_999_999].into_iter().flat_map(|n| (0..=u8::MAX).map(move |b| (n, b)))
        {
            let text = [number.to_string().as_bytes(), &[after; 8]].concat();
            let mut rest = &text[..];
            assert!(after.is_ascii_digit() || (take_digits(&mut rest), rest.len()) == (Some(number), 8));
        }
    }
}
