//! Cuts text into the chunks that merges never cross. It equals this pattern, without a regex:
//!
//! ```text
//! '(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,2}| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+
//! ```

use std::ops::Range;
use unicode_general_category::{GeneralCategory, get_general_category};

#[derive(Clone, Copy, PartialEq)]
enum Class {
    Letter,
    Number,
    /// `\r` or `\n`.
    Newline,
    /// The rest of `\s`.
    Space,
    /// Punctuation, marks, emoji and all else.
    Symbol,
    /// Past the last character.
    End,
}
use Class::*;

const ASCII_CLASSES: [Class; 128] = {
    let mut classes = [Symbol; 128];
    let mut byte = 0;
    while byte < 128 {
        classes[byte as usize] = match byte {
            b'a'..=b'z' | b'A'..=b'Z' => Letter,
            b'0'..=b'9' => Number,
            b'\r' | b'\n' => Newline,
            b' ' | b'\t' | 0x0b | 0x0c => Space,
            _ => Symbol,
        };
        byte += 1;
    }
    classes
};

/// The byte ranges of the chunks of `text`, in order. They cover it.
pub fn chunks(text: &str) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end;
        end = chunk_end(text, start)?;
        Some(start..end)
    })
}

#[inline(always)]
fn chunk_end(text: &str, start: usize) -> Option<usize> {
    let lead = *text.as_bytes().get(start)?;
    if lead == b'\''
        && let Some(length) = contraction_length(&text.as_bytes()[start + 1..])
    {
        return Some(start + 1 + length);
    }
    let (first, after_first) = read(text, start);
    let (second, after_second) = read(text, after_first);
    let symbols_end = |from| skip(text, skip(text, from, Symbol), Newline);
    Some(match (first, second) {
        (Letter | Space | Symbol, Letter) => skip_letters(text, after_second),
        (Number, Number) => after_second,
        (Letter | Number, _) => after_first,
        (Symbol, _) => symbols_end(after_first),
        (Space, Symbol) if lead == b' ' => symbols_end(after_second),
        _ => whitespace_end(text, start),
    })
}

/// `(?i:[sdmt]|ll|ve|re)`
fn contraction_length(rest: &[u8]) -> Option<usize> {
    let lowercase = |index: usize| rest.get(index).map_or(0, u8::to_ascii_lowercase);
    match (lowercase(0), lowercase(1)) {
        (b's' | b'd' | b'm' | b't', _) => Some(1),
        (b'l', b'l') | (b'v' | b'r', b'e') => Some(2),
        // The long s is the only character outside ASCII that folds to one of these letters.
        _ => rest.starts_with("ſ".as_bytes()).then_some(2),
    }
}

/// `\s*[\r\n]|\s+(?!\S)|\s+`
fn whitespace_end(text: &str, start: usize) -> usize {
    let (mut last, mut end, mut after_newline) = (start, start, None);
    while let (class @ (Space | Newline), next) = read(text, end) {
        (last, end) = (end, next);
        if class == Newline {
            after_newline = Some(end);
        }
    }
    let leaves_last_to_next_chunk = end < text.len() && last > start;
    after_newline.unwrap_or(if leaves_last_to_next_chunk { last } else { end })
}

/// Takes ASCII letters eight at a time, which spares a mispredicted branch at the end of each word.
#[inline(always)]
fn skip_letters(text: &str, mut at: usize) -> usize {
    const ONES: u64 = u64::MAX / 255;
    const TOPS: u64 = 0x80 * ONES;
    while let Some(&bytes) = text.as_bytes()[at..].first_chunk() {
        let word = u64::from_le_bytes(bytes);
        let lowercase = (word & !TOPS) | (0x20 * ONES);
        let from = |first: u8| lowercase + u64::from(0x80 - first) * ONES;
        let others = (word | !from(b'a') | from(b'z' + 1)) & TOPS;
        at += others.trailing_zeros() as usize / 8;
        if others != 0 {
            if text.as_bytes()[at].is_ascii() {
                return at;
            }
            break;
        }
    }
    skip(text, at, Letter)
}

#[inline(always)]
fn skip(text: &str, mut at: usize, class: Class) -> usize {
    loop {
        let (found, next) = read(text, at);
        if found != class {
            return at;
        }
        at = next;
    }
}

/// The class of the character at byte `at`, and where the next one starts.
#[inline(always)]
fn read(text: &str, at: usize) -> (Class, usize) {
    match text.as_bytes().get(at) {
        Some(&byte) if byte.is_ascii() => (ASCII_CLASSES[byte as usize], at + 1),
        _ => read_unicode(text, at),
    }
}

#[inline(never)]
fn read_unicode(text: &str, at: usize) -> (Class, usize) {
    use GeneralCategory::*;
    let Some(character) = text[at..].chars().next() else {
        return (End, at);
    };
    // Not `char::is_alphabetic`: it takes in marks, and its tables change with the compiler.
    let class = match get_general_category(character) {
        UppercaseLetter | LowercaseLetter | TitlecaseLetter | ModifierLetter | OtherLetter => {
            Letter
        }
        DecimalNumber | LetterNumber | OtherNumber => Number,
        _ if character.is_whitespace() => Space,
        _ => Symbol,
    };
    (class, at + character.len_utf8())
}

#[cfg(test)]
mod tests {
    use super::chunks;
    use crate::testing::random_text;
    use fancy_regex::Regex;

    const PATTERN: &str = r"'(?i:[sdmt]|ll|ve|re)|[^\r\n\p{L}\p{N}]?+\p{L}+|\p{N}{1,2}| ?[^\s\p{L}\p{N}]++[\r\n]*|\s*[\r\n]|\s+(?!\S)|\s+";

    fn assert_equals_pattern(regex: &Regex, text: &str) {
        let expected: Vec<_> = regex.find_iter(text).map(|m| m.unwrap().as_str()).collect();
        let actual: Vec<_> = chunks(text).map(|range| &text[range]).collect();
        assert_eq!(actual, expected, "{text:?}");
    }

    #[test]
    fn equals_the_pattern_on_random_text() {
        let regex = Regex::new(PATTERN).unwrap();
        let alphabet = "'''sSdmTlLvVeErRſKßﬆx中ǅʰ19٣Ⅷ½    \t\r\n\n\x0b\x0c\x1c\0\u{85}\u{a0}\u{2028}\u{3000}\u{feff}\u{301}.!’🦕";
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            assert_equals_pattern(&regex, &random_text(&mut rng, alphabet, 16));
        }
    }

    #[test]
    fn classes_equal_the_patterns_for_every_character() {
        use super::{Class::*, read};
        let all: String = ('\0'..=char::MAX).collect();
        let classes = [
            (Letter, r"\p{L}+"),
            (Number, r"\p{N}+"),
            (Space, r"[^\S\r\n]+"),
        ];
        for (class, pattern) in classes {
            let regex = Regex::new(pattern).unwrap();
            let expected = regex
                .find_iter(&all)
                .flat_map(|m| m.unwrap().as_str().chars());
            let actual = all
                .char_indices()
                .filter(|&(at, _)| read(&all, at).0 == class);
            assert!(
                actual.map(|(_, character)| character).eq(expected),
                "{pattern}"
            );
        }
    }
}
