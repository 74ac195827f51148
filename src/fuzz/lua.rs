//! cjson, cmsgpack and struct. A fixed script hands the input to the library, which may refuse it,
//! and checks that what was decoded can be encoded again.

use std::cell::RefCell;

use super::{seeds, split_once};
use crate::testing::contents::bytes;
use crate::testing::harness::Harness;

const CJSON: &str = r"
cjson.decode_invalid_numbers(#ARGV[1] % 2 == 0)
cjson.encode_number_precision(14 - #ARGV[1] % 14)
assert(cjson.decode(cjson.encode(ARGV[1])) == ARGV[1], 'a string changed')
local ok, value = pcall(cjson.decode, ARGV[1])
if not ok then return 0 end
-- JSON has no infinity, which rounding can also lead to.
local function encode(value)
  local ok, text = pcall(cjson.encode, value)
  assert(ok or tostring(text):find('NaN or Inf'), text)
  return ok and text
end
local text = encode(value)
local again = text and encode(cjson.decode(text))
assert(not again or cjson.encode(cjson.decode(again)) == again, 'the text does not settle')
return 1";

const CMSGPACK: &str = r"
local function all(...) return {n = select('#', ...), ...} end
-- Tables that are keys, or that lie too deep to be packed, are not compared.
local function same(a, b, depth)
  if type(a) ~= 'table' then return a == b or (a ~= a and b ~= b) end
  if depth == 16 then return true end
  for key, value in pairs(a) do
    if type(key) ~= 'table' and not same(value, b[key], depth + 1) then return false end
  end
  return true
end
local input = ARGV[1]
pcall(cmsgpack.unpack_limit, input, input:byte(-1), input:byte(-2))
local values, offset = all(pcall(cmsgpack.unpack, input)), 0
if not values[1] then return 0 end
for index = 2, values.n do
  local value
  offset, value = cmsgpack.unpack_one(input, offset)
  assert(same(values[index], value, 0), 'unpack_one differs')
  local ok, again = pcall(cmsgpack.unpack, cmsgpack.pack(value))
  if ok then assert(same(value, again, 0), 'a value changed')
  else assert(tostring(again):find('index is nil'), again) end
end
assert(offset == -1 or input == '', 'input is left over')
return 1";

const STRUCT: &str = r"
local format, data = ARGV[1], ARGV[2]
local has_size, size = pcall(struct.size, format)
pcall(struct.pack, format, data, -1, 2^63, data, 0/0, -1/0, 0.5)
pcall(struct.unpack, format, data, data)
local values = {pcall(struct.unpack, format, data)}
if not values[1] then return 0 end
local used = table.remove(values) - 1
assert(used <= #data and (not has_size or size == used), 'the size is wrong')
-- c0 uses up the value before it.
if format:find('c0') then return 1 end
assert(#struct.pack(format, unpack(values, 2)) == used, 'packing takes another size')
return 1";

thread_local! {
    /// Starting Lua costs far more than an input does, and a script leaves nothing behind.
    static SERVER: RefCell<Harness> = RefCell::new(Harness::new());
}

fn check(script: &str, args: &[&[u8]]) {
    let words = [&[b"EVAL", script.as_bytes(), b"0"], args].concat();
    let reply = SERVER.with_borrow_mut(|server| server.request("a", &words));
    let reply = reply.unwrap().to_string();
    assert!(matches!(&*reply, ":0" | ":1"), "{reply}");
}

pub fn cjson(input: &[u8]) {
    check(CJSON, &[input]);
}

pub fn cmsgpack(input: &[u8]) {
    check(CMSGPACK, &[input]);
}

/// The input is a format, a newline and the data.
pub fn packing(input: &[u8]) {
    let (format, data) = split_once(input, b"\n");
    check(STRUCT, &[format, data]);
}

/// The quoted strings in the transcripts' scripts that use a library.
fn strings_for(library: &str) -> Vec<Vec<u8>> {
    let scripts = seeds::arguments_of(&["EVAL"]).into_iter().flatten();
    scripts
        .filter(|script| String::from_utf8_lossy(script).contains(library))
        .flat_map(|script| {
            let quoted = script.split(|&byte| byte == b'\'').skip(1).step_by(2);
            quoted.map(Vec::from).collect::<Vec<_>>()
        })
        .collect()
}

pub fn cjson_seeds() -> Vec<Vec<u8>> {
    let mut seeds = strings_for("cjson.");
    seeds.push(br#"{"a":[1,-2.5e3,null,true,"\ud83d\ude00\n"],"b":{}}"#.into());
    seeds
}

pub fn cmsgpack_seeds() -> Vec<Vec<u8>> {
    let script = b"local _, value = pcall(cjson.decode, ARGV[1]) return cmsgpack.pack(value)";
    let mut server = Harness::new();
    let pack = |json: Vec<u8>| {
        let reply = server.request("a", &[b"EVAL", &script[..], b"0", &json]);
        bytes(&reply.unwrap()).to_vec()
    };
    cjson_seeds().into_iter().map(pack).collect()
}

pub fn packing_seeds() -> Vec<Vec<u8>> {
    let with_data = |format: Vec<u8>| [format, vec![b'\n'], (0..40).rev().collect()].concat();
    strings_for("struct.").into_iter().map(with_data).collect()
}
