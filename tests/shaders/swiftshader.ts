/** Serves `page.ts` on the loopback address, and opens it in a headless Chromium. */
import { join } from "node:path";
import type { Outcome } from "./_outcome.ts";
import { beside, outputOf } from "./_process.ts";

const TIMEOUT_MINUTES = 10;
/** The time goes into compiling, which a browser does on one thread. So several share the jobs. */
const MAX_BROWSERS = 4;

const PAGE = `<!doctype html><meta charset="utf-8"><script type="module" src="page.js"></script>`;

const FLAGS = [
  "--headless",
  "--enable-unsafe-webgpu",
  "--use-webgpu-adapter=swiftshader",
  // Nothing here needs the network.
  "--disable-background-networking",
  "--disable-component-update",
  "--disable-quic",
  "--disable-sync",
  "--no-first-run",
  "--no-proxy-server",
  "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  // Chromium refuses to start as root with its sandbox.
  ...Deno.uid() === 0 ? ["--no-sandbox"] : [],
];

export async function runOnSwiftShader(folder: string): Promise<Outcome> {
  const bundle = ["bundle", "--quiet", "--platform=browser", beside("page.ts")];
  const script = await outputOf(Deno.execPath(), bundle);
  let jobs = 0;
  const browsers = Math.min(navigator.hardwareConcurrency, MAX_BROWSERS);
  const outcomes = await Promise.all(
    Array.from(
      { length: browsers },
      (_, i) =>
        runPage(script, () => jobs++, join(folder, `profile${i}`)).catch((error: Error) => ({
          passed: 0,
          failures: [error.message],
        })),
    ),
  );
  return {
    passed: outcomes.reduce((total, { passed }) => total + passed, 0),
    failures: outcomes.flatMap(({ failures }) => failures),
  };
}

async function runPage(script: string, nextJob: () => number, profile: string): Promise<Outcome> {
  const outcome = Promise.withResolvers<Outcome>();
  const server = Deno.serve({ hostname: "127.0.0.1", port: 0, onListen() {} }, async (request) => {
    const { pathname } = new URL(request.url);
    if (pathname === "/job") return Response.json(nextJob());
    if (pathname === "/outcome") outcome.resolve(await request.json());
    const [body, type] = pathname === "/page.js"
      ? [script, "text/javascript"]
      : [PAGE, "text/html"];
    return new Response(body, { headers: { "content-type": type } });
  });
  const timer = setTimeout(
    () => outcome.reject(new Error(`the page gave no answer in ${TIMEOUT_MINUTES} minutes`)),
    TIMEOUT_MINUTES * 60_000,
  );
  try {
    const browser = openBrowser(`http://127.0.0.1:${server.addr.port}/`, profile);
    // Its standard error closes once its helper processes have ended too.
    const ended = browser.output().then(({ stderr }) => {
      outcome.reject(new Error(`Chromium ended early:\n${new TextDecoder().decode(stderr)}`));
      return true;
    });
    await outcome.promise.catch(() => {});
    if (!await Promise.race([ended, false])) browser.kill();
    await ended;
    return await outcome.promise;
  } finally {
    clearTimeout(timer);
    await server.shutdown();
  }
}

function openBrowser(url: string, profile: string): Deno.ChildProcess {
  const program = Deno.env.get("CHROMIUM") || "chromium";
  const args = [...FLAGS, `--user-data-dir=${profile}`, url];
  try {
    return new Deno.Command(program, { args, stdin: "null", stdout: "piped", stderr: "piped" })
      .spawn();
  } catch (cause) {
    throw new Error(`cannot start ${program}: install Chromium, or set CHROMIUM to its path`, {
      cause,
    });
  }
}
