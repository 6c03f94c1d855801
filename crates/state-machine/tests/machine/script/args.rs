//! The arguments of one line of a script.

use std::str::FromStr;

use goldenscript::Argument;

use super::Result;

/// Each method takes what it reads, so that a misspelt argument is left over and fails the script.
pub struct Args(pub Vec<Argument>);

impl Args {
    pub fn word(&mut self) -> Result<String> {
        self.next_word()
            .ok_or_else(|| "an argument is missing".into())
    }

    pub fn words(&mut self) -> Vec<String> {
        std::iter::from_fn(|| self.next_word()).collect()
    }

    fn next_word(&mut self) -> Option<String> {
        let index = self
            .0
            .iter()
            .position(|arg| matches!(arg, Argument::Positional(_)))?;
        let Argument::Positional(word) = self.0.remove(index) else {
            unreachable!()
        };
        Some(word)
    }

    pub fn text(&mut self, key: &str) -> Option<String> {
        let index = self
            .0
            .iter()
            .position(|arg| matches!(arg, Argument::KeyValue(name, _) if name == key))?;
        let Argument::KeyValue(_, value) = self.0.remove(index) else {
            unreachable!()
        };
        Some(value)
    }

    pub fn value<T: FromStr>(&mut self, key: &str) -> Result<Option<T>> {
        self.text(key)
            .map(|text| {
                text.parse()
                    .map_err(|_| format!("bad {key}: {text}").into())
            })
            .transpose()
    }

    pub fn flag(&mut self, name: &str) -> bool {
        let is_flag =
            |arg: &mut Argument| matches!(arg, Argument::Positional(word) if word == name);
        self.0.extract_if(.., is_flag).count() > 0
    }

    pub fn seconds(&mut self, key: &str) -> Result<Option<u32>> {
        let Some(text) = self.text(key) else {
            return Ok(None);
        };
        let digits = text.strip_suffix('s').ok_or("write seconds as 60s")?;
        Ok(Some(digits.parse()?))
    }

    /// Reads `60s` or `999ms`.
    pub fn milliseconds(&mut self) -> Result<u64> {
        let text = self.word()?;
        if let Some(ms) = text.strip_suffix("ms") {
            return Ok(ms.parse()?);
        }

        let seconds = text
            .strip_suffix('s')
            .ok_or("write a time as 60s or 999ms")?;
        Ok(seconds.parse::<u64>()? * 1000)
    }

    pub fn finish(self) -> Result<()> {
        self.0.first().map_or(Ok(()), |arg| {
            Err(format!("unexpected argument {arg}").into())
        })
    }
}
