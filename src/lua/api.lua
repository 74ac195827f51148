-- Builds the `redis` table: the one that scripts see, and the one that a library's body sees.
-- While a library loads, `registry` has the lists that its functions are added to.

local natives, registry = ...

local function fail(message)
  error({ err = "ERR " .. message })
end

local function is_text(value)
  return type(value) == "string" or type(value) == "number"
end

local function is_one_string(...)
  return select("#", ...) == 1 and type((...)) == "string"
end

-- In two steps, because one pattern for both ends takes quadratic time.
local function trim_newlines(text)
  return string.match(string.match(text, "[^\r\n].*") or "", "^.*[^\r\n]") or ""
end

local major, minor, patch = string.match(natives.version, "(%d+)%.(%d+)%.(%d+)")
local common = {
  LOG_DEBUG = 0, LOG_VERBOSE = 1, LOG_NOTICE = 2, LOG_WARNING = 3,
  REDIS_VERSION = natives.version, REDIS_VERSION_NUM = major * 65536 + minor * 256 + patch,
  SERVER_NAME = "keylatch", VALKEY_VERSION = "9.1.0", VALKEY_VERSION_NUM = 0x090100,
}

function common.log(...)
  local level, count, words = tonumber((...)), select("#", ...), { ... }
  if count < 2 then
    fail("redis.log() requires two arguments or more.")
  elseif not level then
    fail("First argument must be a number (log level).")
  elseif level < 0 or level > 3 then
    fail("Invalid log level.")
  end
  local texts = {}
  for index = 2, count do
    texts[#texts + 1] = is_text(words[index]) and words[index] or nil
  end
  natives.log(level, table.concat(texts, " "))
end

-- What scripts and functions see

local redis = {
  call = natives.call, pcall = natives.pcall, acl_check_cmd = natives.is_permitted,
  REPL_NONE = 0, REPL_AOF = 1, REPL_SLAVE = 2, REPL_REPLICA = 2, REPL_ALL = 3,
}

function redis.status_reply(...)
  return is_one_string(...) and { ok = ... } or { err = "ERR wrong number or type of arguments" }
end

function redis.error_reply(...)
  local text = is_one_string(...) and string.gsub(..., "^%-", "") or "ERR wrong number or type of arguments"
  local code, message = string.match(text, "^([^ ]*) (.*)$")
  return { err = (code or "ERR") .. " " .. trim_newlines(message or text) }
end

function redis.sha1hex(...)
  if select("#", ...) ~= 1 then
    fail("wrong number of arguments")
  end
  return natives.sha1hex(...)
end

function redis.setresp(...)
  if select("#", ...) ~= 1 then
    fail("redis.setresp() requires one argument.")
  end
  local version = tonumber((...))
  if version ~= 2 and version ~= 3 then
    fail("RESP version must be 2 or 3.")
  end
  natives.setresp(version == 3)
end

function redis.set_repl(...)
  if select("#", ...) ~= 1 then
    fail("redis.set_repl() requires one argument.")
  end
  local targets = tonumber((...)) or 0
  if targets < 0 or targets > 3 then
    fail("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.")
  end
  natives.set_targets(targets)
end

-- It is always a script's effects that are passed on, never the script.
function redis.replicate_commands()
  return true
end

-- These two act only under Redis's debugger.
function redis.breakpoint()
  return false
end

function redis.debug() end

-- What the body of a library sees

local function flag_bits(names)
  local bits = 0
  for _, name in ipairs(names) do
    bits = bit.bor(bits, is_text(name) and natives.flags[string.lower(name)] or fail("unknown flag given"))
  end
  return bits
end

local function read_named(arguments)
  if type(arguments) ~= "table" then
    fail("calling redis.register_function with a single argument is only applicable to Lua table (representing named arguments).")
  end
  local entry = { flags = 0 }
  for key, value in pairs(arguments) do
    key = is_text(key) and string.lower(key) or fail("named argument key given to redis.register_function is not a string")
    if key == "function_name" or key == "description" then
      local text = is_text(value) and tostring(value) or fail(key .. " argument given to redis.register_function must be a string")
      entry[key == "description" and key or "name"] = text
    elseif key == "callback" then
      entry.callback = type(value) == "function" and value or fail("callback argument given to redis.register_function must be a function")
    elseif key == "flags" then
      entry.flags = type(value) == "table" and flag_bits(value) or fail("flags argument to redis.register_function must be a table representing function flags")
    else
      fail("unknown argument given to redis.register_function")
    end
  end
  if not entry.name then
    fail("redis.register_function must get a function name argument")
  elseif not entry.callback then
    fail("redis.register_function must get a callback argument")
  end
  return entry
end

local function read_positional(name, callback)
  if not is_text(name) then
    fail("first argument to redis.register_function must be a string")
  elseif type(callback) ~= "function" then
    fail("second argument to redis.register_function must be a function")
  end
  return { name = tostring(name), callback = callback, flags = 0 }
end

local while_loading = {}

function while_loading.register_function(...)
  local read = ({ read_named, read_positional })[select("#", ...)]
  if not registry.functions then
    fail("redis.register_function can only be called on FUNCTION LOAD command")
  elseif not read then
    fail("wrong number of arguments to redis.register_function")
  end
  local entry = read(...)
  if not string.match(entry.name, "^[%w_]+$") then
    fail("Library names can only contain letters, numbers, or underscores(_) and must be at least one character long")
  elseif registry.names[entry.name] then
    fail("Function already exists in the library")
  end
  registry.names[entry.name] = true
  table.insert(registry.functions, entry)
end

for name, value in pairs(common) do
  redis[name], while_loading[name] = value, value
end
return redis, while_loading
