-- Fills `globals` with what scripts may use, and makes `_G` a read-only view of it.
--
-- Nothing that one script does may change what the next one sees. So every shared table is hidden
-- behind an empty proxy, and each function that ignores metatables is wrapped.

local globals, natives, build_api = ...

-- The environment of the sandbox's own functions. Scripts can neither see nor replace it.
local environment, sealed = _G, {}
for name, value in pairs(environment) do
  sealed[name] = value
end
setfenv(build_api, sealed)
setfenv(1, sealed)

-- LuaJIT writes some builtins in Lua, so they have an environment too. Those in C refuse one.
for _, library in ipairs({ environment, bit, coroutine, math, string, table }) do
  for _, member in pairs(library) do
    if type(member) == "function" then
      pcall(setfenv, member, sealed)
    end
  end
end

local error, next, pcall, rawget, select, type = error, next, pcall, rawget, select, type
local rawequal, tonumber, tostring, insert = rawequal, tonumber, tostring, table.insert

-- Whatever calls back into Lua from C calls this first, or is a native that does.
local check_depth = natives.check_depth

local MAX_INT = 2 ^ 31 - 1
local READ_ONLY = "Attempt to modify a readonly table"
local contents, metatables = {}, {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local function read_only(content, proxy)
  local shown_metatable = {}
  proxy = proxy or {}
  contents[proxy], contents[shown_metatable] = content, {}
  setmetatable(shown_metatable, { __newindex = refuse_write, __metatable = false })
  metatables[proxy] = { __index = content, __newindex = refuse_write, __metatable = shown_metatable }
  return setmetatable(proxy, metatables[proxy])
end

local function pick(library, names)
  local picked = {}
  for name in string.gmatch(names, "%S+") do
    picked[name] = assert(library[name], name)
  end
  return picked
end

-- The natives that are named `library.name`.
local function natives_of(library)
  local found = {}
  for path, native in pairs(natives) do
    local name = string.match(path, "^" .. library .. "%.(.*)")
    if name then
      found[name] = native
    end
  end
  return found
end

local function strict(content)
  return setmetatable(content, {
    __index = function(_, name)
      if type(name) ~= "string" and type(name) ~= "number" then
        error("Second argument to luaProtectedTableError must be a string or number", 2)
      end
      error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
    end,
  })
end

-- The base library

for name, value in pairs(pick(sealed, [[_VERSION assert error gcinfo getmetatable ipairs rawequal
  select tonumber type unpack]])) do
  globals[name] = value
end

local function guarded(write)
  return function(target, ...)
    if contents[target] then
      error(READ_ONLY, 0)
    end
    return write(target, ...)
  end
end

globals.rawset = guarded(rawset)
globals.setmetatable = guarded(setmetatable)

function globals.rawget(source, key)
  return rawget(contents[source] or source, key)
end

local function next_content(source, key)
  return next(contents[source] or source, key)
end

globals.next = next_content

-- LuaJIT reaches `__tostring` by a tail call, so one that is `tostring` would loop out of the hook's reach.
function globals.tostring(...)
  local kind = type((...))
  if kind == "table" then
    return (tostring(...))
  elseif kind == "userdata" and ... == natives.null then
    return "userdata: (nil)"
  end
  return tostring(...)
end

-- LuaJIT places a string in a table by a number that it draws at random when the string is made. So
-- the order of string keys changes whenever they have been collected and made again, unless they are
-- sorted. A large table is not, since a loop that ends at once would pay for all of it.
local MAX_SORTED_KEYS, sorted_keys = 1000, natives.sorted_keys

local function needs_sorting(content)
  local count, has_string = 0, false
  for key in next, content do
    count = count + 1
    if count > MAX_SORTED_KEYS then
      return false
    elseif key ~= count and not has_string then
      has_string = type(key) == "string"
    end
  end
  return has_string and count > 1
end

-- A stand-in for `next` that follows a list of the keys. Those that were removed meanwhile are skipped.
local function next_listed(listed, content, keys)
  local index = 0
  return function(source, key)
    if not rawequal(source, listed) then
      return next_content(source, key)
    elseif not rawequal(key, keys[index]) then
      index = #keys
      while index > 0 and not rawequal(key, keys[index]) do
        index = index - 1
      end
    end
    for at = index + 1, #keys do
      local value = rawget(content, keys[at])
      if value ~= nil then
        index = at
        return keys[at], value
      end
    end
    return nil
  end
end

-- Equal tables are visited in the same order, which LuaJIT does not promise.
function globals.pairs(...)
  local source = ...
  local content = contents[source] or source
  if type(content) == "table" and needs_sorting(content) then
    return next_listed(source, content, sorted_keys(content)), source, nil
  elseif contents[source] then
    return next_content, source, nil
  end
  return pairs(...)
end

-- The error of a failed command is a table, but `pcall` gives scripts its text, as Redis does.
local function settle(ok, ...)
  local problem = ...
  if not ok and type(problem) == "table" and type(rawget(problem, "err")) == "string" then
    return false, problem.err
  end
  return ok, ...
end

function globals.pcall(...)
  return settle(pcall(...))
end

-- A handler that is called from the hook runs with hooks off, and could never be stopped.
function globals.xpcall(body, handler)
  return xpcall(body, function(problem)
    if natives.is_stopped() then
      return problem
    end
    local has_room, overflow = pcall(check_depth)
    if not has_room then
      return overflow
    end
    return handler(problem)
  end)
end

-- Text only: LuaJIT does not verify bytecode.
function globals.load(source, name)
  if type(source) == "function" then
    local pieces = {}
    for piece in source do
      if piece == "" then
        break
      end
      insert(pieces, piece)
    end
    source = table.concat(pieces)
  end
  return load(natives.translate(source), name or source, "t")
end

globals.loadstring = globals.load

function globals.getfenv(target)
  local level = tonumber(target or 1)
  local found = getfenv(level and level >= 1 and level + 1 or target)
  return found == sealed and environment or found
end

function globals.setfenv(target, replacement)
  local level = tonumber(target)
  if level and (level < 1 or level ~= level) then
    error("the global environment cannot be replaced", 2)
  end
  target = level and level + 1 or target
  if getfenv(target) == sealed then
    error("'setfenv' cannot change environment of given object", 2)
  end
  return (setfenv(target, replacement))
end

function globals.collectgarbage(option, amount)
  if option == "stop" or option == "setpause" or option == "setstepmul" then
    return 0
  end
  return collectgarbage(option or "collect", amount or 0)
end

-- The other libraries, as Lua 5.1 has them

local strings = pick(string, "char dump find gmatch len lower match reverse upper")
strings.format, strings.gsub, strings.gfind = natives["string.format"], natives["string.gsub"], string.gmatch

-- LuaJIT has a meaning for one more argument, which Lua 5.1 ignores. So it is with `math.log`.
function strings.rep(text, count)
  return string.rep(text, count)
end

-- LuaJIT takes a position as a 32-bit integer, and a greater one would count from the end.
for name, slice in pairs({ byte = string.byte, sub = string.sub }) do
  strings[name] = function(text, first, last)
    if first and (tonumber(first) or 0) > MAX_INT then
      first = MAX_INT
    end
    -- An argument that is passed as nil takes the builtin off its fast path.
    if last == nil and first == nil then
      return slice(text)
    elseif last == nil then
      return slice(text, first)
    elseif (tonumber(last) or 0) > MAX_INT then
      last = MAX_INT
    end
    return slice(text, first, last)
  end
end

globals.string = read_only(strings)
getmetatable("").__index = strings
getmetatable("").__metatable = read_only({ __index = globals.string })

local tables = pick(table, "concat foreachi getn maxn remove")
tables.sort = natives["table.sort"]

function tables.foreach(source, visit)
  for key, value in globals.pairs(source) do
    local result = visit(key, value)
    if result ~= nil then
      return result
    end
  end
end

-- The builtin moves every index from the position to the length, present or not, and cannot be stopped.
local MIN_POSITION, MAX_MOVES = -2 ^ 16, 2 ^ 20

function tables.insert(list, ...)
  if contents[list] then
    error(READ_ONLY, 0)
  end
  local position = select("#", ...) == 2 and type(list) == "table" and tonumber((...))
  if position then
    local is_in_bounds = position >= MIN_POSITION and position <= MAX_INT
    if not is_in_bounds then
      error("bad argument #2 to 'insert' (position out of bounds)", 2)
    elseif #list - position > MAX_MOVES then
      position = math.modf(position)
      for index = #list, position, -1 do
        rawset(list, index + 1, rawget(list, index))
      end
      rawset(list, position, (select(2, ...)))
      return
    end
  end
  return insert(list, ...)
end

globals.table = read_only(tables)

local maths = pick(math, [[abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log10
  max min modf pi pow rad sin sinh sqrt tan tanh]])
maths.mod, maths.random, maths.randomseed = math.fmod, natives["math.random"], natives["math.randomseed"]

function maths.log(number)
  return math.log(number)
end

globals.math = read_only(maths)

local coroutines = pick(coroutine, "create running status yield")

function coroutines.resume(...)
  local has_room, overflow = pcall(check_depth)
  if not has_room then
    return false, overflow
  end
  return coroutine.resume(...)
end

function coroutines.wrap(body)
  if type(body) ~= "function" then
    error("bad argument #1 to 'wrap' (Lua function expected)", 2)
  end
  local resume = coroutine.wrap(body)
  return function(...)
    check_depth()
    return resume(...)
  end
end

globals.coroutine = read_only(coroutines)

globals.os = read_only(natives_of("os"))

-- The libraries that Redis adds

local bits = pick(bit, "arshift band bnot bor bswap bxor lshift rol ror rshift tobit")
function bits.tohex(value, digits)
  return bit.tohex(value, math.max(-8, math.min(8, digits or 8)))
end
globals.bit = read_only(bits)

local function complete_json(cjson)
  cjson.null, cjson._NAME, cjson._VERSION = natives.null, "cjson", "2.1.0"
  function cjson.new()
    return complete_json(natives.new_json())
  end
  return cjson
end
globals.cjson = read_only(complete_json(natives_of("cjson")))
local cmsgpack = natives_of("cmsgpack")
cmsgpack._NAME, cmsgpack._VERSION = "cmsgpack", "lua-cmsgpack 0.4.0"
globals.cmsgpack = read_only(cmsgpack)
globals.struct = read_only(natives_of("struct"))

local registry = {}
local redis, redis_while_loading = build_api(natives, registry)
globals.redis = read_only(redis)
globals.server = globals.redis

-- Every function's environment is the state's own table of globals, so that becomes the proxy.
for name in pairs(environment) do
  environment[name] = nil
end
globals._G = read_only(strict(globals), environment)

-- While the body of a library runs, the proxy shows next to nothing.
local while_loading = strict({ redis = read_only(strict(redis_while_loading)) })
while_loading.server = while_loading.redis

return {
  begin_library = function()
    registry.functions, registry.names = {}, {}
    metatables[environment].__index = while_loading
  end,
  end_library = function()
    local functions = registry.functions
    registry.functions, registry.names = nil, nil
    metatables[environment].__index = globals
    return functions
  end,
}
