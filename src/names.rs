//! Enums whose values have string names, for the command line, JSON, C and Python.

/// Defines an enum whose values have string names, with `ALL`, `name`, `Display` and `FromStr`. `$item` is what the
/// error for an unknown name calls the enum.
macro_rules! named_enum {
    ($(#[$meta:meta])* $name:ident, $item:literal { $($(#[$doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$doc])* $variant,)+
        }

        impl $name {
            /// Every value of the enum, in the order of declaration.
            pub const ALL: &'static [Self] = &[$(Self::$variant),+];

            /// The name of this value on the command line, in JSON, in C and in Python.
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
