//! The ways to show a [`Report`](crate::Report): a table, a picture and VMA's JSON.

mod json;
mod layout;
mod svg;
mod table;
mod text;
