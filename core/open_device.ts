/** Chooses a back end. */
import { openCpuBackend } from "./backend/cpu/backend.ts";
import { findAdapter } from "./backend/webgpu/adapter.ts";
import { openWebGpuBackend } from "./backend/webgpu/backend.ts";
import { Device } from "./tensor/device.ts";

export interface DeviceOptions {
  /** `auto`, the default, takes a hardware WebGPU adapter if there is one, else the CPU. */
  backend?: "auto" | "webgpu" | "cpu";
  /** For the CPU. By default, one for each core. */
  threads?: number;
  /** For the CPU: whether to multiply matrices with a system BLAS, if there is one. Default true. */
  blas?: boolean;
}

export async function openDevice(options: DeviceOptions = {}): Promise<Device> {
  const { backend = "auto", threads, blas } = options;
  if (backend === "webgpu") return new Device(await openWebGpuBackend());
  if (backend === "cpu") return new Device(await openCpuBackend({ threads, blas }));

  const found = await findAdapter();
  if (found && !found.software) {
    return new Device(await openWebGpuBackend({ adapter: found }), "a GPU was found");
  }
  const reason = found
    ? "the only WebGPU adapter is a software one, which is slower"
    : "no WebGPU adapter was found";
  return new Device(await openCpuBackend({ threads, blas }), reason);
}
