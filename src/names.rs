//! Enums that are also words: on the command line, in JSON and in Python.

/// Defines an enum with `ALL`, `name`, `Display` and `FromStr`, so that each word is written once.
macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident, $item:literal { $($(#[$doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant,)+
        }

        impl $name {
            /// Every value.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// The word for this value on the command line, in JSON and in Python.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }

        impl std::str::FromStr for $name {
            type Err = crate::Error;

            fn from_str(word: &str) -> crate::Result<Self> {
                Self::ALL.iter().copied().find(|value| value.name() == word).ok_or_else(|| {
                    crate::Error::invalid($item, format!("`{word}` is not one of {}", [$($word),+].join(", ")))
                })
            }
        }
    };
}

pub(crate) use named_enum;
