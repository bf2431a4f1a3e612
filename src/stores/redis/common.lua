-- The first part of the one script that serves every call; script.ts joins the parts and defines the constants.
--
-- Redis does not undo a script that fails. It refuses writes (out of memory, read-only, failing disk) only up to a
-- script's first one, so each operation makes all its checks, and publishes, before it writes anything.

local call, floor = redis.call, math.floor
local operations = {}

local clock = call("TIME")
local now = clock[1] * 1000 + floor(clock[2] / 1000)

local function joinArguments(first, last)
  return first == last and ARGV[first] or table.concat(ARGV, "", first, last)
end

-- Large values travel as arguments of their own, and are referred to by the positions of their first and last piece.
local function bytesOf(value)
  return type(value) == "table" and joinArguments(value[1], value[2]) or value
end

-- Lua cannot unpack more than 8,000 values.
local function callWithAll(command, key, values)
  local count = #values
  for from = 1, count, 4000 do
    call(command, key, unpack(values, from, math.min(from + 3999, count)))
  end
end

local function checkVersion(version)
  if version and version ~= FORMAT_VERSION then error("FORMAT " .. version, 0) end
end

-- A name's channel is spelled like its key, which puts both in one Cluster slot.
local function hint(key)
  call(ARGV[2], key, "")
end

function operations.notify(key)
  hint(key)
  return 1
end
