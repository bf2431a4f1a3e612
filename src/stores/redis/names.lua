-- Operations on a name. All of a name is one hash, so Redis can only evict it whole. docs/redis.md lists the fields.
-- The fencing rules are those of ../fencing.ts.

local STATE = ">dddddd" -- token, sequence, activeAt, then the outbox's messages, bytes and oldestAt
local NO, YES = 0, 1
local SUPERSEDED, LOST, COMMITTED, MAIL = 0, 1, 2, 3
local MAX_FIELDS_IN_CLAIM = 64

-- Returns the packed state (false if the name does not exist), the packed mailbox, whether the hash is only what a
-- forgotten name left behind, and the extra fields.
local function load(key, ...)
  local fields = call("HMGET", key, "version", "state", "mailbox", ...)
  checkVersion(fields[1])
  return fields[2], fields[3], fields[1] and not fields[2], fields[4], fields[5]
end

local function unpackState(state)
  if state then return struct.unpack(STATE, state) end
  return 0, 0, now, 0, 0, 0
end

-- Having no token, the name may have been forgotten by a later owner than the caller.
local function forgottenAfter(key, token)
  return tonumber(call("HGET", key, "forgotten") or 0) > token
end

local function recordFields(key)
  local found = {}
  for _, field in ipairs(call("HKEYS", key)) do
    if field:sub(1, 2) == "r:" then found[#found + 1] = field end
  end
  return found
end

-- Returns NO, or the token and sequence, followed by the record fields and their values if the hash is small.
function operations.claim(key, claimId, owner, idleForMs)
  local state, _, forgotten, heldClaimId, forgottenToken = load(key, "claim", "forgotten")
  local token, sequence, activeAt, messages, bytes, oldestAt = unpackState(state)
  if heldClaimId ~= claimId then
    if idleForMs and (not state or math.max(0, now - activeAt) < idleForMs) then return NO end
    token, sequence = math.max(token + 1, (forgottenToken or 0) + 1, now), 0
    -- Only an owner can drain or expire a name.
    if state then writeEvenIfFull(key, "HDEL") else requireRoom(key) end
    hint(key)
    call("HSET", key, "version", FORMAT_VERSION, "claim", claimId, "owner", owner,
      "state", struct.pack(STATE, token, sequence, now, messages, bytes, oldestAt))
    if forgotten then call("PERSIST", key) end
  end
  if call("HLEN", key) > MAX_FIELDS_IN_CLAIM then return { token, sequence } end
  local records = {}
  for _, field in ipairs(recordFields(key)) do
    records[#records + 1] = field
    records[#records + 1] = call("HGET", key, field)
  end
  return { token, sequence, records }
end

-- Returns the token, the sequence and the number of records, by which a claim checks what it read in pages.
function operations.census(key)
  local state, mailbox = load(key)
  local token, sequence = unpackState(state)
  local box = unpackMailbox(mailbox)
  local records = call("HLEN", key) - 2 * box.count - 2 * (box.nextWriter - box.firstWriter)
  for _, field in ipairs({ "version", "state", "mailbox", "claim", "owner", "forgotten" }) do
    records = records - call("HEXISTS", key, field)
  end
  return { token, sequence, records }
end

function operations.commit(key, token, sequence, replace, messages, bytes, oldestAt, sets, deletes, takeMail)
  local state, mailbox, forgotten = load(key)
  local heldToken, heldSequence, _, heldMessages = unpackState(state)
  if heldToken > token or (heldToken == 0 and forgottenAfter(key, token)) then return SUPERSEDED end
  if heldToken == token and heldSequence >= sequence then return hasMail(mailbox) and MAIL or COMMITTED end
  if not replace and (heldToken ~= token or heldSequence ~= sequence - 1) then return LOST end

  -- No commit can be skipped, so each one of a name that holds messages is on the way to freeing them.
  local drains = replace or deletes[1] or heldMessages > 0 or hasMail(mailbox)
  if drains then writeEvenIfFull(key, "HDEL") else requireRoom(key) end
  if replace then callWithAll("HDEL", key, recordFields(key)) end
  if deletes[1] then callWithAll("HDEL", key, deletes) end
  local count = #sets
  for index = 2, count, 2 do sets[index] = bytesOf(sets[index]) end
  sets[count + 1], sets[count + 2] = "state", struct.pack(STATE, token, sequence, now, messages, bytes, oldestAt)
  if takeMail[1] and mailbox then
    local box = unpackMailbox(mailbox)
    for _, id in ipairs(takeMail) do
      local link = getLink(key, id)
      if link then removeMail(key, box, id, link) end
    end
    mailbox = packMailbox(box)
    sets[count + 3], sets[count + 4] = "mailbox", mailbox
  end
  callWithAll("HSET", key, sets)
  if replace then
    call("HSET", key, "version", FORMAT_VERSION)
    -- An earlier owner that repeats its claim must not be handed the adopted token.
    if heldToken ~= token then call("HDEL", key, "claim", "owner") end
    if forgotten then call("PERSIST", key) end
  end
  return hasMail(mailbox) and MAIL or COMMITTED
end

function operations.release(key, token, forget)
  local state, mailbox = load(key)
  local heldToken, sequence, _, messages, bytes, oldestAt = unpackState(state)
  if heldToken == 0 or heldToken ~= token then return NO end
  writeEvenIfFull(key, "HDEL")
  if not forget or hasMail(mailbox) then
    call("HDEL", key, "claim", "owner")
    call("HSET", key, "state", struct.pack(STATE, token, sequence, now, messages, bytes, oldestAt))
    return forget and NO or YES
  end
  -- The writers' sequences and the token outlive the name: they stop repeated appends and earlier owners.
  callWithAll("HDEL", key, recordFields(key))
  call("HDEL", key, "state", "claim", "owner")
  call("HSET", key, "forgotten", token)
  call("PEXPIRE", key, math.max(APPEND_MEMORY_MS, token + 1 - now))
  return YES
end

-- `mail` is flat: id, messages, bytes, and the size to count. Returns NO when the mailbox is full.
function operations.append(key, writer, sequence, maxMessages, maxBytes, mail)
  local state, mailbox, forgotten, lastAppend = load(key, "w:" .. writer)
  if lastAppend and struct.unpack(">d", lastAppend) >= sequence then return YES end
  local box = unpackMailbox(mailbox)
  if box.messages >= maxMessages or box.bytes >= maxBytes then return NO end

  requireRoom(key)
  hint(key)
  call("HSET", key, "w:" .. writer, struct.pack(">dd", sequence, now))
  if not state then
    call("HSET", key, "version", FORMAT_VERSION, "state", struct.pack(STATE, unpackState(false)))
    if forgotten then call("PERSIST", key) end
  end
  if not lastAppend then addWriter(key, box, writer) end
  for index = 1, #mail, 4 do
    -- Linking one id twice would cut the list.
    if box.count == 0 or call("HEXISTS", key, "l:" .. mail[index]) == 0 then
      addMail(key, box, mail[index], mail[index + 1], bytesOf(mail[index + 2]), mail[index + 3])
    end
  end
  box.appendedAt = now
  call("HSET", key, "mailbox", packMailbox(box))
  return YES
end

-- Returns a refusal, or a flat list: id, messages, bytes.
function operations.readMail(key, token, sequence, maxBytes)
  local state, mailbox = load(key)
  local heldToken, heldSequence = unpackState(state)
  if heldToken > token or (heldToken == 0 and forgottenAfter(key, token)) then return SUPERSEDED end
  if heldToken < token or heldSequence < sequence then return LOST end
  if not hasMail(mailbox) then return {} end

  local box = unpackMailbox(mailbox)
  local mail, bytes, id, position = {}, 0, box.first, 0
  while id ~= "" and bytes < maxBytes do
    local link, count = getLink(key, id), #mail
    mail[count + 1], mail[count + 2], mail[count + 3] = id, link.messages, call("HGET", key, "m:" .. id)
    bytes, id, position = bytes + link.bytes, link.following, link.position
  end
  if position > box.readThrough then
    box.readThrough = position
    writeEvenIfFull(key, "HDEL")
    call("HSET", key, "mailbox", packMailbox(box))
  end
  return mail
end

-- Returns NO, or the mail's messages and bytes.
function operations.peekMail(key, id)
  load(key)
  local link = getLink(key, id)
  return link and { link.messages, call("HGET", key, "m:" .. id) } or NO
end

function operations.withdraw(key, id)
  local _, mailbox = load(key)
  local box, link = unpackMailbox(mailbox), getLink(key, id)
  if not link or link.position <= box.readThrough then return NO end
  writeEvenIfFull(key, "HDEL")
  removeMail(key, box, id, link)
  call("HSET", key, "mailbox", packMailbox(box))
  return YES
end

-- Returns NO, or the packed state, the mailbox's messages, bytes and oldestAt, and the owner if there is one.
function operations.describe(key)
  local state, mailbox, _, owner = load(key, "owner")
  if not state then return NO end
  local box = unpackMailbox(mailbox)
  return { state, box.messages, box.bytes, box.count > 0 and getLink(key, box.first).appendedAt or 0, owner or nil }
end
