-- Fills `globals` with what scripts may use, and makes `_G` a read-only view of it.
--
-- Nothing that one script does may change what the next one sees. So every shared table is hidden
-- behind an empty proxy, and each function that ignores metatables is wrapped. The wrappers use
-- only locals, since a script can change their environment.

local globals, natives = ...

local error, next, pcall, rawget, rawset, select, setmetatable = error, next, pcall, rawget, rawset, select, setmetatable
local collectgarbage, load, pairs, setfenv, tonumber, tostring = collectgarbage, load, pairs, setfenv, tonumber, tostring
local type, xpcall, insert, match, gsub = type, xpcall, table.insert, string.match, string.gsub

local READ_ONLY = "Attempt to modify a readonly table"
local contents = {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local function read_only(content, proxy)
  local shown_metatable = {}
  proxy = proxy or {}
  contents[proxy], contents[shown_metatable] = content, {}
  setmetatable(shown_metatable, { __newindex = refuse_write, __metatable = false })
  return setmetatable(proxy, { __index = content, __newindex = refuse_write, __metatable = shown_metatable })
end

local function pick(library, names)
  local picked = {}
  for name in string.gmatch(names, "%S+") do
    picked[name] = assert(library[name], name)
  end
  return picked
end

local function fail(message)
  error({ err = "ERR " .. message })
end

-- The base library

for name, value in pairs(pick(_G, [[_VERSION assert error gcinfo getfenv getmetatable ipairs rawequal
  select tonumber tostring type unpack]])) do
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

function globals.pairs(source)
  if contents[source] then
    return next_content, source, nil
  end
  return pairs(source)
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
    return handler(problem)
  end)
end

-- Text only: LuaJIT does not verify bytecode.
function globals.load(source, name)
  return load(source, name, "t")
end

globals.loadstring = globals.load

function globals.setfenv(target, environment)
  local level = tonumber(target)
  if level and (level < 1 or level ~= level) then
    error("the global environment cannot be replaced", 2)
  end
  return (setfenv(level and level + 1 or target, environment))
end

function globals.collectgarbage(option, amount)
  if option == "stop" or option == "setpause" or option == "setstepmul" then
    return 0
  end
  return collectgarbage(option or "collect", amount or 0)
end

-- The other libraries, as Lua 5.1 has them

local strings = pick(string, "byte char find format gmatch gsub len lower match rep reverse sub upper")
strings.gfind = string.gmatch
globals.string = read_only(strings)
getmetatable("").__index = strings
getmetatable("").__metatable = read_only({ __index = globals.string })

local tables = pick(table, "concat foreach foreachi getn maxn remove sort")
tables.insert = guarded(insert)
globals.table = read_only(tables)

local maths = pick(math, [[abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10
  max min modf pi pow rad random randomseed sin sinh sqrt tan tanh]])
maths.mod = math.fmod
globals.math = read_only(maths)

globals.coroutine = read_only(pick(coroutine, "create resume running status wrap yield"))

-- The `redis` table

local redis = { call = natives.call, pcall = natives.pcall }

local function is_one_string(...)
  return select("#", ...) == 1 and type((...)) == "string"
end

function redis.status_reply(...)
  return is_one_string(...) and { ok = ... } or { err = "ERR wrong number or type of arguments" }
end

function redis.error_reply(...)
  local text = is_one_string(...) and gsub(..., "^%-", "") or "ERR wrong number or type of arguments"
  local code, message = match(text, "^([^ ]*) (.*)$")
  return { err = (code or "ERR") .. " " .. match(message or text, "^[\r\n]*(.-)[\r\n]*$") }
end

function redis.sha1hex(...)
  if select("#", ...) ~= 1 then
    fail("wrong number of arguments")
  end
  local text = ...
  return natives.sha1hex((type(text) == "string" or type(text) == "number") and tostring(text) or "")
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

globals.redis = read_only(redis)

setmetatable(globals, {
  __index = function(_, name)
    if type(name) ~= "string" and type(name) ~= "number" then
      error("Second argument to luaProtectedTableError must be a string or number", 2)
    end
    error("Script attempted to access nonexistent global variable '" .. name .. "'", 2)
  end,
})

-- Every function's environment is the state's own table of globals, so that becomes the proxy.
local environment = _G
for name in pairs(environment) do
  environment[name] = nil
end
globals._G = read_only(globals, environment)
