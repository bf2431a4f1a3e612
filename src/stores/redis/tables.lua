-- Operations on a table. All of a table is one sorted set, so Redis can only evict it whole. Every score is 0, which
-- orders the members by their bytes:
--
--   "h" version ":" rows bytes      the header
--   "r" key "\0" expiresAt value    a row; expiresAt is 0 for never
--   "x" expiresAt key               the rows that expire, soonest first
--
-- Numbers are big-endian doubles, whose bytes sort as they do. Keys arrive escaped, with no zero byte.

local MIN_EXPIRED_ROWS_PER_WRITE = 100
local ROWS_PER_WEIGHED_STEP = 8
-- The size up to which a table takes new rows that expire while Redis is full.
local RESERVE_ROWS, RESERVE_BYTES = 50000, 16 * 1024 * 1024

local function firstMember(key, from, to)
  return call("ZRANGEBYLEX", key, from, to, "LIMIT", 0, 1)[1]
end

local function loadHeader(key)
  local member = firstMember(key, "[h", "(i")
  if not member then return { rows = 0, bytes = 0 } end
  local version = member:match("^h([^:]*)")
  checkVersion(version)
  local rows, bytes = struct.unpack(">dd", member, #version + 3)
  return { rows = rows, bytes = bytes, member = member }
end

local function unpackRow(member)
  if not member then return nil end
  local rowKey, expiresAt, valueAt = struct.unpack(">sd", member, 2)
  return { key = rowKey, expiresAt = expiresAt, valueAt = valueAt, member = member }
end

local function findRow(key, rowKey)
  return unpackRow(firstMember(key, "[r" .. rowKey .. "\0", "(r" .. rowKey .. "\1"))
end

local function liveValue(row)
  return row ~= nil and (row.expiresAt == 0 or row.expiresAt > now) and row.member:sub(row.valueAt)
end

local function expiryMember(expiresAt, rowKey)
  return "x" .. struct.pack(">d", expiresAt) .. rowKey
end

local function firstExpiredRow(key)
  local member = firstMember(key, "[x", "(" .. expiryMember(now + 1, ""))
  return member and findRow(key, member:sub(10))
end

local function removeRow(key, header, row)
  call("ZREM", key, row.member, expiryMember(row.expiresAt, row.key))
  header.rows, header.bytes = header.rows - 1, header.bytes - (#row.member - row.valueAt + 1)
end

local function addRow(key, header, rowKey, value, ttlMs)
  local expiresAt = ttlMs and now + math.max(0, math.ceil(ttlMs)) or 0
  call("ZADD", key, 0, "r" .. rowKey .. "\0" .. struct.pack(">d", expiresAt) .. value)
  if ttlMs then call("ZADD", key, 0, expiryMember(expiresAt, rowKey)) end
  header.rows, header.bytes = header.rows + 1, header.bytes + #value
end

local function saveHeader(key, header)
  local totals = struct.pack(">dd", header.rows, header.bytes)
  local member = header.rows > 0 and "h" .. FORMAT_VERSION .. ":" .. totals or nil
  if member == header.member then return end
  if member then call("ZADD", key, 0, member) end
  if header.member then call("ZREM", key, header.member) end
  header.member = member
end

-- Messages leave the store only after their dead letters, whose table has limits, and their replies, which expire. So
-- do the leases of whoever drains a queue or sweeps.
local function mayLeadToRoom(key, header, isLimited, writes)
  if isLimited then return true end
  local hasReserve, grows = header.rows < RESERVE_ROWS and header.bytes < RESERVE_BYTES, false
  for index = 1, #writes, 4 do
    local row, value, ttlMs = findRow(key, writes[index]), writes[index + 1], writes[index + 2]
    if row and not value then return true end
    if value and not row and not (ttlMs and hasReserve) then grows = true end
  end
  return not grows
end

-- `writes` is flat: key, value (false deletes), ttlMs, and expect (true for anything, false for absent).
function operations.writeRows(key, maxRows, maxBytes, writes)
  local header = loadHeader(key)
  for index = 1, #writes, 4 do
    local expected = writes[index + 3]
    if expected ~= true then
      local held = liveValue(findRow(key, writes[index]))
      if held ~= bytesOf(expected) and held ~= bytesOf(writes[index + 1]) then return NO end
    end
  end

  if isFull(key) and not mayLeadToRoom(key, header, math.min(maxRows, maxBytes) < math.huge, writes) then
    requireRoom(key)
  end
  writeEvenIfFull(key, "ZREM")
  for index = 1, #writes, 4 do
    local rowKey, value = writes[index], bytesOf(writes[index + 1])
    local row = findRow(key, rowKey)
    if row then removeRow(key, header, row) end
    if value then addRow(key, header, rowKey, value, writes[index + 2]) end
    -- A key that vanished in mid-script could not be written again while its Cluster slot is being moved.
    if not header.member then saveHeader(key, header) end
  end
  for _ = 1, MIN_EXPIRED_ROWS_PER_WRITE + #writes do
    local row = firstExpiredRow(key)
    if not row then break end
    removeRow(key, header, row)
  end
  while header.rows > 0 and (header.rows > maxRows or header.bytes > maxBytes) do
    removeRow(key, header, firstExpiredRow(key) or unpackRow(firstMember(key, "[r", "(s")))
  end
  saveHeader(key, header)
  return YES
end

-- Returns a list that holds, for each key, a list of its value or an empty one.
function operations.getRows(key, rowKeys)
  loadHeader(key)
  local values = {}
  for index, rowKey in ipairs(rowKeys) do values[index] = { liveValue(findRow(key, rowKey)) or nil } end
  return values
end

-- Returns up to `limit` rows as lists of key and value; an expired one has only its key. With `maxBytes` it stops once
-- the values have reached that, and reads in small steps so as not to copy what it would not return.
function operations.scanRows(key, prefix, after, limit, maxBytes)
  loadHeader(key)
  local rows = {}
  while #rows < limit do
    local from = "[r" .. (after and after .. "\1" or prefix)
    local step = math.min(limit - #rows, maxBytes and ROWS_PER_WEIGHED_STEP or limit)
    -- No UTF-8 text holds the byte 255.
    local members = call("ZRANGEBYLEX", key, from, "(r" .. prefix .. "\255", "LIMIT", 0, step)
    for _, member in ipairs(members) do
      local row = unpackRow(member)
      local value = liveValue(row) or nil
      rows[#rows + 1], after = { row.key, value }, row.key
      if value and maxBytes then
        maxBytes = maxBytes - #value
        if maxBytes <= 0 then return rows end
      end
    end
    if #members < step then break end
  end
  return rows
end

function operations.countRows(key)
  return loadHeader(key).rows
end
