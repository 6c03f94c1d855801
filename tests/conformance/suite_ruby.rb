# Debian's AWS SDK for Ruby, which is version 1. It speaks Query to the host and path of a queue's
# URL, leaves the port out of `Host`, and checks the digests of bodies.

require "aws-sdk-v1"
require "uri"

AWKWARD_TEXT = "žluťoučký 🦀 <a b=\"c\">&amp; ]]> 100% + 'x' \\ \t\r\n end"
ENDPOINT = URI(ENV.fetch("QUEUES_URL"))
QUEUES = AWS::SQS.new(
  access_key_id: ENV.fetch("AWS_ACCESS_KEY_ID"),
  secret_access_key: ENV.fetch("AWS_SECRET_ACCESS_KEY"),
  sqs_endpoint: ENDPOINT.host,
  sqs_port: ENDPOINT.port,
  use_ssl: false,
  max_retries: 0
).queues

def same(expected, actual)
  raise "expected #{expected.inspect}, got #{actual.inspect}" unless expected == actual
end

tests = {}

tests["a queue is created, changed, listed and deleted"] = lambda do
  queue = QUEUES.create("settings", visibility_timeout: 600)
  queue.delay_seconds = 7
  same [600, 7], [queue.visibility_timeout, queue.delay_seconds]
  same [queue.url], QUEUES.with_prefix("sett").map(&:url)
  queue.delete
  same false, queue.exists?
end

tests["a message is sent, freed and deleted"] = lambda do
  queue = QUEUES.create("single", visibility_timeout: 600)
  sent = queue.send_message(AWKWARD_TEXT)
  queue.receive_message.visibility_timeout = 0

  message = queue.receive_message(attributes: [:all])
  same [sent.id, AWKWARD_TEXT, 2], [message.id, message.body, message.receive_count]
  message.delete
  same [0, 0], [queue.visible_messages, queue.invisible_messages]
end

tests["a batch is sent and polled"] = lambda do
  queue = QUEUES.create("batches", visibility_timeout: 600)
  sent = (1..10).map(&:to_s)
  queue.batch_send(sent)

  received = []
  queue.poll(batch_size: 4, wait_time_seconds: 1, idle_timeout: 1) do |message|
    received << message.body
  end
  same sent, received
  same [0, 0], [queue.visible_messages, queue.invisible_messages]
end

tests["an error has its class"] = lambda do
  QUEUES.named("missing")
  raise "a missing queue has a URL"
rescue AWS::SQS::Errors::NonExistentQueue => error
  same 400, error.http_response.status
end

chosen = tests.select { |name, _| name.match?(ENV.fetch("ONLY", "")) }
failed = chosen.count do |name, test|
  test.call
  false
rescue StandardError => error
  puts "FAIL #{name}", error.full_message
  true
end
puts "#{chosen.size - failed} passed, #{failed} failed"
exit failed.zero?
