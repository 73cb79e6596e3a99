-- De-duplicates, joins and counts one batch. batch.py packs the arguments:
-- settings, evidence, then names (id, text), impressions, engagements and refusals.

-- A full Redis refuses a script's first write or none, so the first must be one that it would refuse.
redis.call('HSET', KEYS[1], '', now)

local next_argument = 3
local function arguments(count)
  local first = next_argument
  next_argument = first + count
  return first, next_argument - 1
end

-- Records that were counted before, and come again after a crash or a reset of the group's offsets.
-- A topic that was made anew starts its offsets again: it ends too early, or its times are later.
-- So does a batch that a frozen worker has kept while another went on, but that worker has been
-- reading since before the other one began.
local sources = {}
for index, source in ipairs(settings.sources) do
  local name, offset, time, since = source[1], -1, -1, 0
  local stored = redis.call('HGET', KEYS[1], name)
  if stored then
    offset, time = struct.unpack('>dd', stored)
    since = #stored > 16 and struct.unpack('>d', stored, 17) or 0
  end
  if source[2] <= offset and settings.since > since then
    offset, time = -1, -1
  end
  sources[index] = {
    name = name, counted = offset, counted_time = time, offset = offset, time = time,
    since = math.max(since, settings.since),
  }
end

-- Returns whether the record is unseen, and where its own bytes begin.
local function read_origin(record)
  local index, offset, time, at = struct.unpack('>Hdd', record)
  local source = sources[index + 1]
  if offset <= source.counted and time <= source.counted_time then
    return false, at
  end
  source.offset = offset
  source.time = math.max(source.time, time)
  return true, at
end

local NO_EXPERIMENT = string.rep('\0', 8)
local experiments = {}

local function add_to_experiment(experiment, user_group, field, amount)
  if experiment ~= NO_EXPERIMENT then
    experiments[experiment] = experiments[experiment] or {}
    add(experiments[experiment], field .. user_group, amount)
  end
end

local function find_position(request, length, item, content_type)
  local found
  for position = 1, length do
    local at = HEADER + length + 10 * position - 9
    if string.sub(request, at, at + 5) == item then
      if content_type == NO_TYPE or string.sub(request, at + 6, at + 9) == content_type then
        return position
      end
      found = found or position
    end
  end
  return found
end

local function with_state(request, position, state)
  local at = HEADER + position
  return string.sub(request, 1, at - 1) .. string.char(state) .. string.sub(request, at + 1)
end

local settling = prefix .. 'settling'
local room_to_settle = settings.max_settling - redis.call('LLEN', settling)

-- Counts an engagement in its impression's bucket. Returns the request as it is to be stored.
local function engage(request_key, request, engagement)
  local identity, item, content_type, action, value, minute, flags =
    struct.unpack(ENGAGEMENT_FIELDS, engagement)
  local served_minute, experiment, user_group, series, length = struct.unpack(HEADER_FIELDS, request)
  local position = find_position(request, length, item, content_type)
  local sums, cell, state
  if position then
    local at = HEADER + length + 10 * position - 3
    sums, cell = sums_at(served_minute), series .. string.sub(request, at, at + 3)
    state = string.byte(request, HEADER + position)
  end

  if position and flags % 2 == 1 then
    if state % 2 == 1 then
      return request
    end
    local states = string.sub(request, HEADER + 1, HEADER + length)
    if room_to_settle > 0 and not string.find(states, '[\1\3]') then
      room_to_settle = room_to_settle - 1
      redis.call('RPUSH', settling, struct.pack('>d', now) .. request_key)
    end
    add(sums, cell .. 'v', 1)
    return with_state(request, position, state + 1)
  end

  -- An event_id alone names its event. Otherwise the position tells equal ids apart.
  local mark = identity .. string.char(flags >= 2 and 0 or position or 0)
  local marks_at = HEADER + 11 * length + 1
  if string.find(request, mark, marks_at, true) then
    return request
  elseif #request - marks_at + 1 >= #mark * settings.max_engagements then
    add(sums_at(this_minute), NO_CELL .. 'c', 1)
    return request
  elseif not position then
    add(sums_at(not_ahead(minute)), NO_CELL .. 'u' .. action, 1)
    return request .. mark
  end
  add(sums, cell .. 'a' .. action, 1)
  add_to_experiment(experiment, user_group, cell .. 'a' .. action, 1)
  if value ~= 0 then
    add_to_experiment(experiment, user_group, cell .. 'x' .. action, value)
    add(sums, cell .. 'x' .. action, value)
  end
  if state < 2 then
    add(sums, cell .. 'g', 1)
    request = with_state(request, position, state + 2)
  end
  return request .. mark
end

local first, last = arguments(2 * settings.names)
for index = first, last, 2 do
  redis.call('HSET', prefix .. 'names', ARGV[index], ARGV[index + 1])
  redis.call('ZADD', prefix .. 'names-seen', clock[1], ARGV[index])
end

local open, waiting, deadlines = prefix .. 'r:', prefix .. 'waiting', prefix .. 'waiting-until'
local anyone_waits = redis.call('EXISTS', waiting) == 1
local window_ms = string.format('%d', settings.window_seconds * 1000)
local newly_waiting = 0
-- Impressions, engagements, refused requests and refused engagements.
local intake = { 0, 0, 0, 0 }

local function count_impression(record, at)
  local request_key, minute, types, counts_at = struct.unpack('>c12I4H', record, at)
  minute = not_ahead(minute)
  local request = struct.pack('>I4', minute) .. string.sub(record, counts_at + 13 * types)
  if not redis.call('SET', open .. request_key, request, 'NX', 'PX', window_ms) then
    return false
  end
  local sums, _, experiment, user_group, series = sums_at(minute), struct.unpack(HEADER_FIELDS, request)
  add_to_experiment(experiment, user_group, series .. NO_TYPE .. 'n', 1)
  add(sums, series .. NO_TYPE .. 'n', 1)
  if #request == HEADER then
    add(sums, series .. NO_TYPE .. 'z', 1)
  end
  for _ = 1, types do
    local content_type, served, expected
    content_type, served, expected, counts_at = struct.unpack('>c4Bd', record, counts_at)
    add(sums, series .. content_type .. 's', served)
    add(sums, series .. content_type .. 'e', expected)
  end

  local early = anyone_waits and redis.call('HGET', waiting, request_key)
  if early then
    for from = 1, #early, ENGAGEMENT do
      request = engage(request_key, request, string.sub(early, from, from + ENGAGEMENT - 1))
    end
    redis.call('SET', open .. request_key, request, 'KEEPTTL')
    redis.call('HDEL', waiting, request_key)
    redis.call('ZREM', deadlines, request_key)
    newly_waiting = newly_waiting - #early / ENGAGEMENT
  end
  return true
end

local function count_engagement(record, at)
  local request_key, engagement = string.sub(record, at, at + 11), string.sub(record, at + 12)
  local request = redis.call('GET', open .. request_key)
  if request then
    local updated = engage(request_key, request, engagement)
    if updated ~= request then
      redis.call('SET', open .. request_key, updated, 'KEEPTTL')
    end
    return
  end
  local early = redis.call('HGET', waiting, request_key) or ''
  if string.find(early, string.sub(engagement, 1, 18), 1, true) then
    return
  elseif #early >= ENGAGEMENT * settings.max_engagements then
    add(sums_at(this_minute), NO_CELL .. 'c', 1)
    return
  end
  redis.call('HSET', waiting, request_key, early .. engagement)
  redis.call('ZADD', deadlines, now + settings.window_seconds, request_key)
  newly_waiting = newly_waiting + 1
end

local counted = {}
first, last = arguments(settings.impressions)
for index = first, last do
  local unseen, at = read_origin(ARGV[index])
  counted[index - first + 1] = unseen and count_impression(ARGV[index], at) and '1' or '0'
  intake[1] = intake[1] + (unseen and 1 or 0)
end

first, last = arguments(settings.engagements)
for index = first, last do
  local unseen, at = read_origin(ARGV[index])
  if unseen then
    count_engagement(ARGV[index], at)
    intake[2] = intake[2] + 1
  end
end

first, last = arguments(settings.refusals)
for index = first, last do
  local unseen, at = read_origin(ARGV[index])
  local letter, minute, reason, of_engagement, recent_at = struct.unpack('>c12I4c8B', ARGV[index], at)
  if unseen and redis.call('SET', prefix .. 'd:' .. letter, '', 'NX', 'PX', window_ms) then
    add(sums_at(not_ahead(minute)), NO_CELL .. 'd' .. reason, 1)
    intake[3 + of_engagement] = intake[3 + of_engagement] + 1
    if recent_at <= #ARGV[index] then
      redis.call('LPUSH', prefix .. 'letters', string.sub(ARGV[index], recent_at))
      redis.call('LTRIM', prefix .. 'letters', 0, settings.max_letters - 1)
      redis.call('EXPIRE', prefix .. 'letters', settings.coarse_seconds)
    end
  end
end

write_buckets()
for experiment, sums in pairs(experiments) do
  write_bucket(prefix .. 'x:' .. experiment, sums, settings.coarse_seconds)
  redis.call('ZADD', prefix .. 'experiments', now, experiment)
end
for _, source in ipairs(sources) do
  redis.call('HSET', KEYS[1], source.name, struct.pack('>ddd', source.offset, source.time, source.since))
end
if newly_waiting ~= 0 then
  redis.call('INCRBY', prefix .. 'waiting-count', newly_waiting)
end
if math.max(unpack(intake)) > 0 then
  add_evidence('batch', ARGV[2], 'counted', table.concat(counted), 'intake', table.concat(intake, ' '))
end
