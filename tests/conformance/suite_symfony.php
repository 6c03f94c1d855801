<?php
// Debian's AsyncAws, alone and under Symfony Messenger. In Debian 12 they speak Query.

declare(strict_types=1);

require 'Symfony/Component/EventDispatcher/autoload.php';
require 'Symfony/Component/Messenger/Bridge/AmazonSqs/autoload.php';

use AsyncAws\Core\Exception\Http\ClientException;
use AsyncAws\Sqs\Exception\QueueDoesNotExistException;
use AsyncAws\Sqs\SqsClient;
use Symfony\Component\EventDispatcher\EventDispatcher;
use Symfony\Component\Messenger\Bridge\AmazonSqs\Transport\AmazonSqsFifoStamp;
use Symfony\Component\Messenger\Bridge\AmazonSqs\Transport\AmazonSqsTransport;
use Symfony\Component\Messenger\Bridge\AmazonSqs\Transport\AmazonSqsTransportFactory;
use Symfony\Component\Messenger\Envelope;
use Symfony\Component\Messenger\Event\WorkerRunningEvent;
use Symfony\Component\Messenger\Handler\HandlersLocator;
use Symfony\Component\Messenger\MessageBus;
use Symfony\Component\Messenger\Middleware\HandleMessageMiddleware;
use Symfony\Component\Messenger\Stamp\DelayStamp;
use Symfony\Component\Messenger\Transport\Serialization\PhpSerializer;
use Symfony\Component\Messenger\Worker;

const PATIENCE_S = 90;
const AWKWARD_TEXT = "žluťoučký 🦀 <a b=\"c\">&amp; ]]> 100% + 'x' \\ \t\r\n end";

final class Job
{
    public function __construct(public string $text)
    {
    }
}

function same(mixed $expected, mixed $actual): void
{
    if ($expected !== $actual) {
        throw new Exception(json_encode(['expected' => $expected, 'actual' => $actual]));
    }
}

/** It finds the keys in the environment. */
function client(): SqsClient
{
    return new SqsClient(['endpoint' => getenv('QUEUES_URL')]);
}

function queueUrl(string $name): string
{
    return client()->getQueueUrl(['QueueName' => $name])->getQueueUrl();
}

/** How many messages are visible, and how many in flight. */
function counts(string $name): array
{
    $request = ['QueueUrl' => queueUrl($name), 'AttributeNames' => ['All']];
    $attributes = client()->getQueueAttributes($request)->getAttributes();

    return [
        (int) $attributes['ApproximateNumberOfMessages'],
        (int) $attributes['ApproximateNumberOfMessagesNotVisible'],
    ];
}

/** It makes its queue when it is first used. */
function transport(string $path): AmazonSqsTransport
{
    $host = substr(getenv('QUEUES_URL'), strlen('http://'));
    $keys = getenv('AWS_ACCESS_KEY_ID') . ':' . getenv('AWS_SECRET_ACCESS_KEY');
    $dsn = "sqs://$keys@$host/$path?sslmode=disable&visibility_timeout=600";

    return (new AmazonSqsTransportFactory())->createTransport($dsn, [], new PhpSerializer());
}

/** Runs a worker until it has handled `$count` jobs, and returns their texts. */
function work(AmazonSqsTransport $transport, int $count): array
{
    $texts = [];
    $handler = function (Job $job) use (&$texts): void {
        $texts[] = $job->text;
    };
    $handlers = new HandlersLocator([Job::class => [$handler]]);
    $bus = new MessageBus([new HandleMessageMiddleware($handlers)]);

    $deadline = time() + PATIENCE_S;
    $stopWhenDone = function (WorkerRunningEvent $event) use (&$texts, $count, $deadline): void {
        if (count($texts) >= $count || time() > $deadline) {
            $event->getWorker()->stop();
        }
    };
    $events = new EventDispatcher();
    $events->addListener(WorkerRunningEvent::class, $stopWhenDone);

    (new Worker(['sqs' => $transport], $bus, $events))->run(['sleep' => 10_000]);

    return $texts;
}

$tests = [];

$tests['AsyncAws gets a body and its attributes back unchanged'] = function (): void {
    $url = client()->createQueue(['QueueName' => 'plain'])->getQueueUrl();
    $bytes = implode(array_map('chr', range(0, 255)));
    $sent = client()->sendMessage([
        'QueueUrl' => $url,
        'MessageBody' => AWKWARD_TEXT,
        'MessageAttributes' => ['bytes' => ['DataType' => 'Binary', 'BinaryValue' => $bytes]],
    ]);
    same(md5(AWKWARD_TEXT), $sent->getMd5OfMessageBody());

    $request = ['QueueUrl' => $url, 'MessageAttributeNames' => ['All']];
    [$message] = client()->receiveMessage($request)->getMessages();
    same(AWKWARD_TEXT, $message->getBody());
    same(bin2hex($bytes), bin2hex($message->getMessageAttributes()['bytes']->getBinaryValue()));

    $deleted = client()->deleteMessageBatch([
        'QueueUrl' => $url,
        'Entries' => [
            ['Id' => 'real', 'ReceiptHandle' => $message->getReceiptHandle()],
            ['Id' => 'forged', 'ReceiptHandle' => 'forged'],
        ],
    ]);
    same('real', $deleted->getSuccessful()[0]->getId());
    same('ReceiptHandleIsInvalid', $deleted->getFailed()[0]->getCode());
    same([0, 0], counts('plain'));
};

$tests['AsyncAws knows an error by its class'] = function (): void {
    try {
        queueUrl('missing');
        throw new Exception('a missing queue has a URL');
    } catch (ClientException $error) {
        same(QueueDoesNotExistException::class, $error::class);
    }
};

$tests['a worker handles each job once'] = function (): void {
    $transport = transport('jobs');
    $texts = array_map(fn (int $number) => "$number " . AWKWARD_TEXT, range(1, 20));
    foreach ($texts as $text) {
        $transport->send(new Envelope(new Job($text)));
    }
    same(20, $transport->getMessageCount());
    same($texts, work($transport, 20));
    same([0, 0], counts('jobs'));
};

$tests['a delay is kept, and ends a long poll'] = function (): void {
    $transport = transport('delayed');
    $due = microtime(true) + 2;
    $transport->send(new Envelope(new Job('later'), [new DelayStamp(2000)]));
    same(['later'], work($transport, 1));
    same(true, microtime(true) > $due - 0.1);
};

$tests['a FIFO queue keeps order and drops duplicates'] = function (): void {
    $transport = transport('ordered.fifo');
    // Without a stamp, the group is the name of a PHP method, and equal jobs are duplicates.
    foreach (['a', 'b', 'a', 'c'] as $text) {
        $transport->send(new Envelope(new Job($text)));
    }
    same(['a', 'b', 'c'], work($transport, 3));

    foreach (['d', 'e'] as $text) {
        $transport->send(new Envelope(new Job($text), [new AmazonSqsFifoStamp('group', 'same')]));
    }
    same(['d'], work($transport, 1));
    same([0, 0], counts('ordered.fifo'));
};

$tests['a reset frees the jobs that were not read'] = function (): void {
    $transport = transport('unread');
    foreach (['a', 'b', 'c'] as $text) {
        $transport->send(new Envelope(new Job($text)));
    }
    same(['a'], work($transport, 1));
    same([0, 2], counts('unread'));
    $transport->reset();
    same([2, 0], counts('unread'));
};

$tests['a DSN may name the account'] = function (): void {
    $url = client()->createQueue(['QueueName' => 'owned'])->getQueueUrl();
    $transport = transport(ltrim(parse_url($url, PHP_URL_PATH), '/'));
    $transport->send(new Envelope(new Job('mine')));
    same(['mine'], work($transport, 1));
};

$passed = 0;
$failed = 0;
foreach ($tests as $name => $test) {
    if (!preg_match('{' . getenv('ONLY') . '}', $name)) {
        continue;
    }
    try {
        $test();
        ++$passed;
    } catch (Throwable $error) {
        echo "FAIL $name\n$error\n";
        ++$failed;
    }
}
echo "$passed passed, $failed failed\n";
exit($failed ? 1 : 0);
