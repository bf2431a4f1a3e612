-- Decides what a full Redis still writes. Redis refuses a script's first write if that may add data, and nothing after
-- any write that it has let through. Left alone, that would stop a peer from draining, and admit whatever follows a
-- deletion in its batch. So every operation calls one of these functions before its first write.

local outOfMemory -- nil until Redis has been asked, then false or the text of its refusal

-- Asks with a write that changes nothing. Any other refusal is left for the operation's own write to meet.
local function isFull(key)
  if outOfMemory == nil then
    local reply = redis.pcall("SET", key, "", redis.pcall("EXISTS", key) == 0 and "XX" or "NX")
    outOfMemory = type(reply) == "table" and reply.err and reply.err:find("^OOM") and reply.err or false
  end
  return outOfMemory
end

local function requireRoom(key)
  if isFull(key) then error(outOfMemory, 0) end
end

-- `remove` is the key type's command for that. Removing nothing counts as the script's first write.
local function writeEvenIfFull(key, remove)
  if isFull(key) then call(remove, key, "") end
end
