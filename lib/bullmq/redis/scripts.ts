import { BEAT_MS, EXPIRY_MS, LOCK_MS, PRESENCE_MS, WIRE_VERSION } from '../wire.js';

// BullMQ delivers a job at least once. The claim in these scripts makes that at most once: a batch
// runs only for whoever claimed it, and it ends exactly once, by a last report or by being lost.
// ioredis sends unanswered commands again after a reconnection, so each script can be repeated.

/**
 * Every script gets one more key, which ends in this and never exists. A cluster refuses a script with a missing key
 * while its slot is being moved, so none of them sees only a part of the queue's keys.
 */
export const NO_KEY = ':none';

// Each script begins with a write that changes nothing, so that a demoted server refuses it before it reads stale data.
// The first write also decides whether a full Redis refuses the script: it allows `ALWAYS`, and refuses `IF_ROOM`.
const ALWAYS = `redis.call('DEL', KEYS[#KEYS])`;
const IF_ROOM = `'SET', KEYS[#KEYS], '', 'XX'`;

const NOW = `local time = redis.call('TIME'); local now = time[1] * 1000 + math.floor(time[2] / 1000)`;

/** The field of an unclaimed batch holds the oldest version of the wire that may claim it. For version 1 it is empty. */
const IS_OPEN = `
local function isOpen(field) return field == '' or (tonumber(field) or math.huge) <= ${WIRE_VERSION} end`;

/** A claim is the token of BullMQ's lock, a value that is new for each delivery, and the host's name, with spaces between. */
const LOCK_LEFT = `
local function lockLeft(lockKey, claim)
  if redis.call('GET', lockKey) ~= string.match(claim, '^%S+') then return 0 end
  return redis.call('PTTL', lockKey)
end`;

/** The server's id changes when Redis restarts or fails over, either of which may have undone a claim. */
const SERVER_ID = `
local function info(section) return tostring(redis.pcall('INFO', section)) end
local function serverId() return string.match(info('server'), 'run_id:(%x+)') or '' end`;

/** For scripts whose first two keys are a run and its inbox. */
const END_BATCH = `
local function mail(...)
  redis.call('XADD', KEYS[2], '*', ...)
  redis.call('HINCRBY', KEYS[1], 'mailed', 1)
end
local function endBatch(id)
  local piece = redis.call('HDEL', KEYS[1], id, 'tasks ' .. id) - 1
  while piece > 0 and redis.call('HDEL', KEYS[1], 'tasks ' .. id .. ' ' .. piece) == 1 do piece = piece + 1 end
end`;

/** For the hashes of hosts and of runs, whose values begin with the time of their last beat. Needs `now`. */
const BEATS = `
local function putBeat(key, id, text)
  redis.call('HSET', key, id, string.format('%.0f ', now) .. text)
  redis.call('PEXPIRE', key, ${EXPIRY_MS})
end
local function liveBeats(key, maxAgeMs)
  local fields, live = redis.call('HGETALL', key), {}
  for i = 1, #fields, 2 do
    local at, text = string.match(fields[i + 1], '^(%d+) (.*)')
    if now - at > maxAgeMs then redis.call('HDEL', key, fields[i]) else table.insert(live, { fields[i], text }) end
  end
  return live
end`;

/** Whether a run's client is still subscribed to the run's channel. A killed client is not, and one that is only blocked is. */
const IS_CONNECTED = `
local function isConnected(run) return (redis.pcall('PUBSUB', 'NUMSUB', run)[2] or 0) > 0 end`;

export const SCRIPTS = {
  /** Makes a job and a lock, which `JobQueue.check` then asks BullMQ to find. Keys: job, lock. Arguments: their name and token. */
  makeProbe: `redis.call('HSET', KEYS[1], 'name', ARGV[1], 'data', '{}')
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
redis.call('SET', KEYS[2], ARGV[1], 'PX', ${EXPIRY_MS})`,

  /** Makes a write for WAIT to wait for. Gives the server's id, and how many replicas are following it. Keys: any. */
  touch: `${ALWAYS} ${SERVER_ID}
redis.call('SET', KEYS[#KEYS], '') ${ALWAYS}
local _, count = string.gsub(info('replication'), 'state=online,offset=%d+,lag=[0-2]%D', '')
return { serverId(), count }`,

  /**
   * Makes a run's hash. `speaks` is the client's version of the wire. `version` is the oldest that can read the run,
   * and a host refuses a run whose `version` is above its own. Keys: run, runs.
   */
  begin: `${SERVER_ID} ${NOW} ${BEATS}
redis.call('HSET', KEYS[1], 'version', 2, 'speaks', ${WIRE_VERSION}, 'server', serverId())
for _, name in ipairs({ 'beat', 'offered', 'mailed', 'read', 'opensAt', 'closesAt' }) do redis.call('HSETNX', KEYS[1], name, 0) end
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
liveBeats(KEYS[2], ${LOCK_MS})`,

  /** Sets a field, and gives 1, provided that another one exists. Keys: run. Arguments: that other one, field, value. */
  store: `redis.call(${IF_ROOM})
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 then return 0 end
redis.call('HSET', KEYS[1], ARGV[2], ARGV[3])
return 1`,

  /** Opens batches to claims. Keys: run. Arguments: the last one's number, and [job id, field] of each. */
  offer: `${ALWAYS}
local offered = redis.call('HGET', KEYS[1], 'offered')
if not offered or tonumber(offered) >= tonumber(ARGV[1]) then return end
redis.call('HSET', KEYS[1], 'offered', ARGV[1])
for _, batch in ipairs(cjson.decode(ARGV[2])) do redis.call('HSET', KEYS[1], batch[1], batch[2]) end`,

  /**
   * Claims a batch. Gives the time left on its lock, whether the run has stopped, and the run's `version` and `speaks`.
   * It gives nothing if the batch is not open, if the client is silent, or if Redis has restarted or failed over and
   * the client has not yet checked what it still knows.
   * Keys: run, lock. Arguments: job id, claim, host id.
   */
  claim: `${ALWAYS} ${NOW} ${IS_OPEN} ${LOCK_LEFT} ${SERVER_ID}
local run = redis.call('HMGET', KEYS[1], ARGV[1], 'server', 'opensAt', 'closesAt', 'stopped', 'version', 'speaks')
local left = lockLeft(KEYS[2], ARGV[2])
local mayClaim = isOpen(run[1]) and run[2] == serverId() and now >= tonumber(run[3]) and now < tonumber(run[4])
if not (mayClaim or run[1] == ARGV[2]) or left <= 0 then return false end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
if not run[5] then redis.call('HSET', KEYS[1], 'host ' .. ARGV[3], 1) end
return { left, run[5] and 1 or 0, tonumber(run[6] or 1), tonumber(run[7] or run[6] or 1) }`,

  /**
   * Adds a report to the inbox. Gives how many entries the client has yet to read, or 0 if the claim is gone.
   * Keys: run, inbox. Arguments: job id, claim, whether this ends the batch, channel, signal or nothing,
   * whether a full Redis may refuse it, and then the label and the body of each entry.
   */
  report: `if ARGV[6] == '1' then redis.call(${IF_ROOM}) else ${ALWAYS} end ${END_BATCH}
if redis.call('HGET', KEYS[1], ARGV[1]) ~= ARGV[2] then return 0 end
for i = 7, #ARGV, 2 do mail(ARGV[i], ARGV[i + 1]) end
redis.call('PEXPIRE', KEYS[2], redis.call('PTTL', KEYS[1]))
if ARGV[3] == '1' then endBatch(ARGV[1]) end
if ARGV[5] ~= '' then
  redis.call('HSET', KEYS[1], 'stopped', 1)
  redis.pcall('PUBLISH', ARGV[4], ARGV[5])
end
return redis.call('XLEN', KEYS[2])`,

  /** Deletes mail that has been read. Keys: run, inbox. Arguments: the entries' ids. */
  discard: `local count = redis.call('XDEL', KEYS[2], unpack(ARGV))
if redis.call('EXISTS', KEYS[1]) == 1 then redis.call('HINCRBY', KEYS[1], 'read', count) end`,

  /**
   * Withdraws the batches that nobody has claimed, by mail to the client, and signals to the hosts of the others.
   * Keys: run, inbox. Arguments: a field to set, its value, channel, signal, job ids.
   */
  withdraw: `${ALWAYS} ${IS_OPEN} ${END_BATCH}
redis.pcall('PUBLISH', ARGV[3], ARGV[4])
if redis.call('EXISTS', KEYS[1]) == 0 then return end
redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
for _, id in ipairs(cjson.decode(ARGV[5])) do
  if isOpen(redis.call('HGET', KEYS[1], id)) then
    endBatch(id)
    mail(id, 'back')
  end
end
redis.call('PEXPIRE', KEYS[2], ${EXPIRY_MS})`,

  /**
   * Renews a run, and ends its batches whose lock or job is gone. Gives the server's id, how many keys it has evicted
   * and whether it is full. Unless Redis has lost some of what the client has counted, it also gives a `BeatAnswer`.
   * Keys: run, inbox, hosts, runs, BullMQ's settings, job and lock of each batch that is out, job of each ended one.
   * Arguments: the client's counts, ids of the jobs that are out, ids of ended ones, run id, count of unfinished tasks.
   */
  clientBeat: `local room = redis.pcall(${IF_ROOM})
${ALWAYS} ${NOW} ${IS_OPEN} ${LOCK_LEFT} ${SERVER_ID} ${END_BATCH} ${BEATS} ${IS_CONNECTED}
local server = serverId()
local evicted = tonumber(string.match(info('stats'), 'evicted_keys:(%d+)') or 0)
local health = { server, evicted, type(room) == 'table' and room.err and 1 or 0 }
local function count(name) return tonumber(redis.call('HGET', KEYS[1], name) or -1) end
local counts = cjson.decode(ARGV[1])
for name, known in pairs(counts) do
  if count(name) < known then return { health } end
end
if count('mailed') > count('read') + redis.call('XLEN', KEYS[2]) then return { health } end
redis.call('HSET', KEYS[1], 'beat', counts.beat + 1, 'closesAt', string.format('%.0f', now + ${LOCK_MS}),
  'connected', isConnected(KEYS[1]) and 1 or 0)
if redis.call('HGET', KEYS[1], 'server') ~= server then
  -- Hosts get a few beats to say whether they hold a batch that looks unclaimed.
  redis.call('HSET', KEYS[1], 'server', server, 'opensAt', string.format('%.0f', now + ${3 * BEAT_MS}))
end
local hosts, engaged = liveBeats(KEYS[3], ${PRESENCE_MS}), 0
for _, host in ipairs(hosts) do engaged = engaged + redis.call('HEXISTS', KEYS[1], 'host ' .. host[1]) end
local out, taken, running, dropped, lingering = cjson.decode(ARGV[2]), 0, 0, 0, {}
for i, id in ipairs(out) do
  local job, lock, claim = KEYS[4 + 2 * i], KEYS[5 + 2 * i], redis.call('HGET', KEYS[1], id)
  local exists = redis.call('PEXPIRE', job, ${EXPIRY_MS}) == 1
  if isOpen(claim) then
    -- Only a host puts a job back into the wait list that another has taken and died with.
    local isStranded = #hosts == 0 and redis.call('HEXISTS', job, 'processedOn') > redis.call('EXISTS', lock)
    if isStranded or not exists then
      endBatch(id)
      mail(id, 'dropped')
      dropped = dropped + 1
    end
  else
    taken = taken + 1
    if claim and lockLeft(lock, claim) <= 0 then
      endBatch(id)
      mail(id, 'lost', 'host', string.match(claim, '^%S+ %S+ (.*)') or '')
    elseif claim then
      running = running + 1
    end
  end
end
putBeat(KEYS[4], ARGV[4], string.format('%.0f %d', math.max(0, ARGV[5] - running), running))
redis.call('PEXPIRE', KEYS[1], ${EXPIRY_MS})
redis.call('PEXPIRE', KEYS[2], ${EXPIRY_MS})
for i, id in ipairs(cjson.decode(ARGV[3])) do
  if redis.call('EXISTS', KEYS[5 + 2 * #out + i]) == 1 then table.insert(lingering, id) end
end
return { health, { hosts, redis.call('HEXISTS', KEYS[5], 'paused'), taken, dropped, lingering, engaged } }`,

  /**
   * Gives for each held batch whether its claim stands. For each run it gives -1 if that is over, or else the number
   * of the last batch that its client has recalled. It deletes a run whose client is both silent and disconnected.
   * Keys: hosts, runs. Arguments: host id, status or nothing, [place of the run, job id, claim] of each batch.
   */
  hostBeat: `${ALWAYS} ${NOW} ${IS_OPEN} ${SERVER_ID} ${BEATS} ${IS_CONNECTED}
if ARGV[2] == '' then redis.call('HDEL', KEYS[1], ARGV[1]) else putBeat(KEYS[1], ARGV[1], ARGV[2]) end
local claims, runs = {}, {}
for i = 2, #KEYS - 1 do
  local run = redis.call('HMGET', KEYS[i], 'beat', 'stopped', 'recalled', 'connected', 'closesAt', 'server')
  -- A blocked client cannot subscribe on a new server, so a missing subscription means nothing there.
  local isDead = run[4] == '1' and now > tonumber(run[5]) and run[6] == serverId() and not isConnected(KEYS[i])
  if isDead then redis.call('UNLINK', KEYS[i]) end
  runs[i - 1] = (run[1] and not run[2] and not isDead) and tonumber(run[3] or 0) or -1
end
for i, held in ipairs(cjson.decode(ARGV[3])) do
  local run = KEYS[2 + held[1]]
  local claim = redis.call('HGET', run, held[2])
  -- Redis has gone back to before this claim. Setting the run back too makes its client end it.
  if isOpen(claim) then redis.call('HSET', run, 'beat', -1, 'closesAt', 0) end
  claims[i] = claim == held[3] and 1 or 0
end
return { claims, runs }`,

  /** Gives the counts of waiting tasks, of running tasks and of hosts. Keys: hosts, runs. */
  statistics: `${ALWAYS} ${NOW} ${BEATS}
local waiting, running = 0, 0
for _, run in ipairs(liveBeats(KEYS[2], ${LOCK_MS})) do
  local runWaiting, runRunning = string.match(run[2], '(%d+) (%d+)')
  waiting, running = waiting + runWaiting, running + runRunning
end
return { waiting, running, #liveBeats(KEYS[1], ${PRESENCE_MS}) }`,
};
