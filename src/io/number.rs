//! Numbers as C, Fortran and word processors write them.

use super::text::quote;

/// The value of a whole token. It may be infinite or NaN.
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

/// As [`parse`], with the reason for a refusal. Infinity passes only if `infinite` allows it and it is spelt out.
pub(super) fn value(token: &[u8], infinite: bool) -> Result<f64, String> {
    match parse(token) {
        Some(value) if value.is_finite() => Ok(value),
        Some(_) if token.iter().any(u8::is_ascii_digit) => {
            Err(format!("{} is too large for floating point; rescale the data", quote(token)))
        }
        Some(value) if infinite && value.is_infinite() => Ok(value),
        Some(_) => Err(format!("{} is not a finite number; replace it with one", quote(token))),
        None if token.contains(&b',') => {
            Err(format!("{} is not a number; use a decimal point, and spaces between numbers", quote(token)))
        }
        None => Err(format!("{} is not a number", quote(token))),
    }
}

/// A count or an index, which may be written as a float. `None` if it is not a whole number from 0 up.
pub(super) fn whole(token: &[u8]) -> Option<u64> {
    parse(token).filter(|value| *value >= 0.0 && value.fract() == 0.0).map(|value| value as u64)
}
