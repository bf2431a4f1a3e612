-- A name's mailbox is a doubly linked list inside the name's hash, so that adding, taking or withdrawing one mail
-- costs the same whatever else waits. "" stands for no mail.

local MAILBOX, LINK = ">ddddddddBc0Bc0", ">ddddBc0Bc0"

local function unpackMailbox(packed)
  local box = { count = 0, messages = 0, bytes = 0, lastPosition = 0, readThrough = 0, appendedAt = 0,
    firstWriter = 1, nextWriter = 1, first = "", last = "" }
  if packed then
    box.count, box.messages, box.bytes, box.lastPosition, box.readThrough, box.appendedAt,
      box.firstWriter, box.nextWriter, box.first, box.last = struct.unpack(MAILBOX, packed)
  end
  return box
end

local function packMailbox(box)
  return struct.pack(MAILBOX, box.count, box.messages, box.bytes, box.lastPosition, box.readThrough, box.appendedAt,
    box.firstWriter, box.nextWriter, #box.first, box.first, #box.last, box.last)
end

local function hasMail(packed)
  return packed and struct.unpack(">d", packed) > 0
end

local function getLink(key, id)
  local packed = call("HGET", key, "l:" .. id)
  if not packed then return nil end
  local position, messages, bytes, appendedAt, previous, following = struct.unpack(LINK, packed)
  return { position = position, messages = messages, bytes = bytes, appendedAt = appendedAt,
    previous = previous, following = following }
end

local function packLink(link)
  return struct.pack(LINK, link.position, link.messages, link.bytes, link.appendedAt,
    #link.previous, link.previous, #link.following, link.following)
end

local function relink(key, id, side, neighbour)
  local link = getLink(key, id)
  link[side] = neighbour
  call("HSET", key, "l:" .. id, packLink(link))
end

local function addMail(key, box, id, messages, bytes, size)
  box.count, box.messages, box.bytes = box.count + 1, box.messages + messages, box.bytes + size
  box.lastPosition = box.lastPosition + 1
  call("HSET", key, "m:" .. id, bytes, "l:" .. id, packLink({ position = box.lastPosition, messages = messages,
    bytes = size, appendedAt = now, previous = box.last, following = "" }))
  if box.last == "" then box.first = id else relink(key, box.last, "following", id) end
  box.last = id
end

local function removeMail(key, box, id, link)
  call("HDEL", key, "m:" .. id, "l:" .. id)
  local previous, following = link.previous, link.following
  if previous == "" then box.first = following else relink(key, previous, "following", following) end
  if following == "" then box.last = previous else relink(key, following, "previous", previous) end
  box.count, box.messages, box.bytes = box.count - 1, box.messages - link.messages, box.bytes - link.bytes
end

-- Writers stand in a queue. Each new one checks the first two, so stale ones leave faster than new ones come.
local function addWriter(key, box, writer)
  for _ = 1, math.min(2, box.nextWriter - box.firstWriter) do
    local place = "q:" .. box.firstWriter
    local oldest = call("HGET", key, place)
    local _, appendedAt = struct.unpack(">dd", call("HGET", key, "w:" .. oldest))
    call("HDEL", key, place)
    box.firstWriter = box.firstWriter + 1
    if now - appendedAt > APPEND_MEMORY_MS then
      call("HDEL", key, "w:" .. oldest)
    else
      call("HSET", key, "q:" .. box.nextWriter, oldest)
      box.nextWriter = box.nextWriter + 1
    end
  end
  call("HSET", key, "q:" .. box.nextWriter, writer)
  box.nextWriter = box.nextWriter + 1
end
