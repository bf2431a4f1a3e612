-- Runs a batch of operations in order.
--
-- KEYS     one per operation
-- ARGV[1]  the database's number
-- ARGV[2]  PUBLISH or SPUBLISH
-- ARGV[3]  the position of the requests
-- ARGV[4…] large values, then the requests, each in one piece or more. The requests are MessagePack: for each key, a
--          list of the operation's name, whether it must reach replicas, and its arguments
--
-- Returns one result per key. A string is that operation's error, which does not stop the others.

-- WAIT covers only what its own connection wrote, and a repeated operation writes nothing. This gives it something to
-- wait for, behind the first attempt in the replication stream, and leaves the key as it was.
local function touch(key)
  local ttlMs = call("PTTL", key)
  if isFull(key) and ttlMs == -2 then call("DEL", key) end
  if ttlMs == -2 then
    call("SET", key, "")
    call("DEL", key)
  elseif ttlMs == -1 then
    call("PEXPIRE", key, APPEND_MEMORY_MS)
    call("PERSIST", key)
  else
    call("PEXPIRE", key, ttlMs)
  end
end

-- ioredis goes on with a connection whose SELECT was refused, which would put everything into database 0.
if ARGV[1] ~= "0" then
  local selected = redis.pcall("SELECT", ARGV[1])
  if selected.err then return redis.error_reply(selected.err .. " (SELECT " .. ARGV[1] .. ")") end
end

local results, touched = {}, false
for index, request in ipairs(cmsgpack.unpack(joinArguments(tonumber(ARGV[3]), #ARGV))) do
  local succeeded, result = pcall(operations[request[1]], KEYS[index], unpack(request, 3))
  if succeeded and request[2] and not touched then
    local failure
    touched, failure = pcall(touch, KEYS[index])
    if not touched then succeeded, result = false, failure end
  end
  results[index] = succeeded and result or type(result) == "table" and result.err or tostring(result)
end
return results
