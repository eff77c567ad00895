<?php
// sabre/dav with locks, PATCH and a quota. The library only reports quota, so
// the plugin below enforces it.

ini_set('display_errors', '0');
error_reporting(E_ERROR);
require 'Sabre/autoload.php';

const ROOT = '{{.Data}}';
const LIMIT = {{.Quota}};

function bytesAt(string $path): int
{
    if (is_file($path)) {
        return (int) filesize($path);
    }
    $total = 0;
    foreach (scandir($path) ?: [] as $name) {
        if (!in_array($name, ['.', '..', '.sabredav'], true)) {
            $total += bytesAt("$path/$name");
        }
    }
    return $total;
}

class Folder extends Sabre\DAV\FSExt\Directory
{
    public function getQuotaInfo()
    {
        $used = bytesAt(ROOT);
        return [$used, max(LIMIT - $used, 0)];
    }

    public function getChild($name)
    {
        $node = parent::getChild($name);
        if ($node instanceof Sabre\DAV\FSExt\Directory) {
            return new Folder($this->path . '/' . $name);
        }
        return $node;
    }
}

class OverQuota extends Sabre\DAV\Exception\InsufficientStorage
{
    public function serialize(Sabre\DAV\Server $server, DOMElement $node)
    {
        $node->appendChild($node->ownerDocument->createElementNS('DAV:', 'd:quota-not-exceeded'));
    }
}

class QuotaPlugin extends Sabre\DAV\ServerPlugin
{
    private $server;

    public function initialize(Sabre\DAV\Server $server)
    {
        $this->server = $server;
        $server->subscribeEvent('beforeMethod', [$this, 'admit']);
    }

    public function admit($method, $uri)
    {
        $added = $this->bytesAdded($method, ROOT . '/' . $uri);
        if ($added > 0 && bytesAt(ROOT) + $added > LIMIT) {
            throw new OverQuota('The quota has no room for this');
        }
    }

    private function bytesAdded(string $method, string $path): int
    {
        $request = $this->server->httpRequest;
        $sent = (int) $request->getHeader('Content-Length');
        switch ($method) {
            case 'PUT':
                return $sent - bytesAt($path);
            case 'PATCH':
                [$first] = sscanf((string) $request->getHeader('X-Update-Range'), 'bytes=%d');
                return $first === null ? $sent : $first + $sent - bytesAt($path);
            case 'COPY':
                $target = $this->server->calculateUri($request->getHeader('Destination'));
                return bytesAt($path) - bytesAt(ROOT . '/' . $target);
            default:
                return 0;
        }
    }
}

// sabre/dav rewrites its files of locks and properties without holding a lock
// from read to write, so PHP's workers would undo each other's changes.
if (!in_array($_SERVER['REQUEST_METHOD'], ['GET', 'HEAD', 'OPTIONS', 'PROPFIND'], true)) {
    $turn = fopen('{{.State}}/turn', 'c');
    flock($turn, LOCK_EX);
}

$dav = new Sabre\DAV\Server(new Folder(ROOT));
$dav->setBaseUri('/');
$dav->addPlugin(new QuotaPlugin());
$dav->addPlugin(new Sabre\DAV\PartialUpdate\Plugin());
$dav->addPlugin(new Sabre\DAV\Locks\Plugin(new Sabre\DAV\Locks\Backend\File('{{.State}}/lockdb')));
$dav->exec();
