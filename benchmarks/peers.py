"""What a good user would write without this package. Each function returns its useful steps.

The peers are no dependencies: see benchmarks/requirements.txt.
"""

import math

import numba
import numpy as np

ROOT3 = math.sqrt(3)
jit = numba.njit(fastmath=True, error_model="numpy")


def well_force(x, y):
    left, right = ROOT3 * (x + 1) ** 2 + y * y, ROOT3 * (x - 1) ** 2 + y * y
    return -2 * ROOT3 * ((x - 1) * left + (x + 1) * right), -2 * y * (left + right)


# The force, whether a walker has ended, and the start. They work on numbers and on arrays.
LINE = {
    "linear": (lambda x: 1.0, lambda x: x >= 1 - 1e-9, 0.0),
    "harmonic": (lambda x: -x, lambda x: x >= 6**0.5 - 1e-9, 0.0),
}
PLANE = {
    "square": (
        lambda x, y: (0.0, 0.0),
        lambda x, y: (x <= 0) | (x >= 1) | (y <= 0) | (y >= 1),
        (0.5, 0.5),
    ),
    "double well": (well_force, lambda x, y: x >= 0.5, (-1.0, 0.0)),
}
BALL_DIMENSION, BALL_RADIUS = 30, 7.0


@jit
def rates(tilt):
    """Down and up, from one exponential."""
    up = tilt / math.expm1(tilt) if abs(tilt) > 1e-12 else 1.0
    return up + tilt, up


def numba_line(name):
    force, ended, start = jit(LINE[name][0]), jit(LINE[name][1]), LINE[name][2]

    @jit
    def euler(walkers, dt, rng):
        times, kick, total = np.empty(walkers), math.sqrt(2 * dt), 0
        for walker in range(walkers):
            x, steps = start, 0
            while not ended(x):
                x += force(x) * dt + kick * rng.standard_normal()
                steps += 1
            times[walker] = steps * dt
            total += steps
        return total, times

    @jit
    def lattice(walkers, h, rng):
        times, total = np.empty(walkers), 0
        for walker in range(walkers):
            site, t = 0, 0.0
            while not ended(start + site * h):
                down, up = rates(-force(start + site * h) * h)
                t += rng.standard_exponential() / (down + up)
                site += 1 if rng.random() * (down + up) < up else -1
                total += 1
            times[walker] = t * h * h
        return total, times

    return euler, lattice


def numba_plane(name):
    force, ended, (x0, y0) = jit(PLANE[name][0]), jit(PLANE[name][1]), PLANE[name][2]

    @jit
    def euler(walkers, dt, rng):
        times, kick, total = np.empty(walkers), math.sqrt(2 * dt), 0
        for walker in range(walkers):
            x, y, steps = x0, y0, 0
            while not ended(x, y):
                fx, fy = force(x, y)
                x += fx * dt + kick * rng.standard_normal()
                y += fy * dt + kick * rng.standard_normal()
                steps += 1
            times[walker] = steps * dt
            total += steps
        return total, times

    @jit
    def lattice(walkers, h, rng):
        times, total = np.empty(walkers), 0
        for walker in range(walkers):
            i, j, t = 0, 0, 0.0
            while not ended(x0 + i * h, y0 + j * h):
                fx, fy = force(x0 + i * h, y0 + j * h)
                (left, right), (down, up) = rates(-fx * h), rates(-fy * h)
                rate = left + right + down + up
                t += rng.standard_exponential() / rate
                share = rng.random() * rate
                if share < left + right:
                    i += -1 if share < left else 1
                else:
                    j += -1 if share < rate - up else 1
                total += 1
            times[walker] = t * h * h
        return total, times

    return euler, lattice


@jit
def numba_ball_euler(walkers, dt, rng):
    times, kick, total = np.empty(walkers), math.sqrt(2 * dt), 0
    for walker in range(walkers):
        x, square, steps = np.zeros(BALL_DIMENSION), 0.0, 0
        while square < BALL_RADIUS**2:
            square = 0.0
            for i in range(BALL_DIMENSION):
                x[i] += -x[i] * dt + kick * rng.standard_normal()
                square += x[i] * x[i]
            steps += 1
        times[walker] = steps * dt
        total += steps
    return total, times


@jit
def numba_table_euler(walkers, dt, rng, forces, low, width, start, target):
    """Linear interpolation of a tabulated force, with a mirror at the table's low end."""
    times, kick, total = np.empty(walkers), math.sqrt(2 * dt), 0
    for walker in range(walkers):
        x, steps = start, 0
        while x < target:
            position = (x - low) / width
            cell = int(position)
            force = forces[cell] + (position - cell) * (forces[cell + 1] - forces[cell])
            x = low + abs(x + force * dt + kick * rng.standard_normal() - low)
            steps += 1
        times[walker] = steps * dt
        total += steps
    return total, times


@jit
def numba_torus_euler(walkers, dt, rng, forces, start, centre, radius):
    """Bilinear interpolation of a force over two angles, until a walker is in a disc.

    `forces` is by node and axis, with the first row and column repeated at the far ends.
    """
    times, kick, total = np.empty(walkers), math.sqrt(2 * dt), 0
    bins, turn = len(forces) - 1, 2 * math.pi
    for walker in range(walkers):
        (x, y), steps = start, 0
        while (x - centre[0]) ** 2 + (y - centre[1]) ** 2 > radius**2:
            u, v = (x + math.pi) * (bins / turn), (y + math.pi) * (bins / turn)
            i, j = min(int(u), bins - 1), min(int(v), bins - 1)
            u, v = u - i, v - j
            a, b, c, d = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
            fx = a * forces[i, j, 0] + b * forces[i, j + 1, 0]
            fx += c * forces[i + 1, j, 0] + d * forces[i + 1, j + 1, 0]
            fy = a * forces[i, j, 1] + b * forces[i, j + 1, 1]
            fy += c * forces[i + 1, j, 1] + d * forces[i + 1, j + 1, 1]
            x += fx * dt + kick * rng.standard_normal()
            y += fy * dt + kick * rng.standard_normal()
            if abs(x) > math.pi:
                x -= math.copysign(turn, x)
            if abs(y) > math.pi:
                y -= math.copysign(turn, y)
            steps += 1
        times[walker] = steps * dt
        total += steps
    return total, times


def numba_walkers(name):
    """The Euler and the lattice loop."""
    if name == "30-D ball":
        return numba_ball_euler, None
    return numba_line(name) if name in LINE else numba_plane(name)


def as_columns(name, xp):
    """The force, the end test and the start, for an array with one row an axis."""
    if name in LINE:
        force, ended, start = LINE[name]
        return force, lambda x: ended(x[0]), [start]
    if name in PLANE:
        force, ended, start = PLANE[name]
        pull = (lambda x: 0.0) if name == "square" else lambda x: xp.stack(force(*x))
        return pull, lambda x: ended(*x), start
    return lambda x: -x, lambda x: (x * x).sum(axis=0) >= BALL_RADIUS**2, [0.0] * BALL_DIMENSION


def numpy_euler(name, walkers, dt, rng):
    """One array an axis in the plane, and otherwise one array in all."""
    if name in PLANE:
        force, ended, start = PLANE[name]
        arrays = [np.full(walkers, x) for x in start]
    elif name in LINE:
        force, ended = (lambda x: [LINE[name][0](x)]), LINE[name][1]
        arrays = [np.full(walkers, LINE[name][2])]
    else:
        force, ended = (lambda x: [-x]), lambda x: np.einsum("ij,ij->i", x, x) >= BALL_RADIUS**2
        arrays = [np.zeros((walkers, BALL_DIMENSION))]
    numbers, times, steps, total = np.arange(walkers), np.empty(walkers), 0, 0
    while numbers.size:
        for x, pull in zip(arrays, force(*arrays), strict=True):
            kick = rng.standard_normal(x.shape)
            kick *= math.sqrt(2 * dt)
            x += pull * dt
            x += kick
        steps, total = steps + 1, total + numbers.size
        if (done := ended(*arrays)).any():
            times[numbers[done]] = steps * dt
            keep = ~done
            arrays, numbers = [x[keep] for x in arrays], numbers[keep]
    return total, times


def diffrax_euler(name, dt):
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    force, ended, start = as_columns(name, jnp)
    start = jnp.array(start)

    def one(key):
        noise = lineax.DiagonalLinearOperator(jnp.full(start.shape, 2**0.5))
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, x, args: force(x) + jnp.zeros_like(x)),
            diffrax.ControlTerm(
                lambda t, x, args: noise, diffrax.UnsafeBrownianPath(start.shape, key)
            ),
        )
        event = diffrax.Event(lambda t, y, args, **_: ended(y))
        solution = diffrax.diffeqsolve(
            terms,
            diffrax.Euler(),
            0,
            jnp.inf,
            dt,
            start,
            event=event,
            max_steps=None,
            adjoint=diffrax.ForwardMode(),
        )
        return solution.stats["num_steps"]

    many = jax.jit(jax.vmap(one))

    def run(walkers):
        steps = np.asarray(many(jax.random.split(jax.random.key(1), walkers)))
        return int(steps.sum()), steps * dt

    return run


def ssm_drift_diffusion(walkers, dt):
    """Drift 0.5 and unit noise, between targets at -1 and 1."""
    from ssms.basic_simulators.simulator import simulator

    theta = {"v": 0.5, "a": 1.0, "z": 0.5, "t": 0.0}
    times = simulator(theta, "ddm", walkers, dt, max_t=20, smooth_unif=False, random_state=1)["rts"]
    return int(np.round(times.astype(float) / dt).sum()), times


@jit
def cluster_force(x, force):
    """Of Lennard-Jones atoms, in units of kT = 0.2."""
    force[:] = 0
    for i in range(len(x) - 1):
        fx = fy = fz = 0.0
        for j in range(i + 1, len(x)):
            dx, dy, dz = x[i, 0] - x[j, 0], x[i, 1] - x[j, 1], x[i, 2] - x[j, 2]
            inverse = 1 / (dx * dx + dy * dy + dz * dz)
            sixth = inverse * inverse * inverse
            size = (240 * sixth - 120) * sixth * inverse
            fx, fy, fz = fx + size * dx, fy + size * dy, fz + size * dz
            force[j, 0] -= size * dx
            force[j, 1] -= size * dy
            force[j, 2] -= size * dz
        force[i, 0] += fx
        force[i, 1] += fy
        force[i, 2] += fz


@jit
def chain_force(x, force):
    force[0] = 0
    for i in range(len(x) - 1):
        for axis in range(3):
            pull = 3 * (x[i + 1, axis] - x[i, axis])
            force[i, axis] += pull
            force[i + 1, axis] = -pull


def numba_particles(forces, other, low, high, heun):
    """Until the distance from particle 0 to `other` leaves (low, high). Heun has no bridge here."""

    @jit
    def run(walkers, dt, rng, start, most_steps):
        kick, total = math.sqrt(2 * dt), 0
        force, later = np.empty_like(start), np.empty_like(start)
        for _ in range(walkers):
            x = start.copy()
            for _ in range(most_steps):
                forces(x, force)
                for i in range(len(x)):
                    for axis in range(3):
                        x[i, axis] += force[i, axis] * dt + kick * rng.standard_normal()
                if heun:
                    forces(x, later)
                    for i in range(len(x)):
                        for axis in range(3):
                            x[i, axis] += (later[i, axis] - force[i, axis]) * (dt / 2)
                total += 1
                square = 0.0
                for axis in range(3):
                    square += (x[0, axis] - x[other, axis]) ** 2
                if not low**2 < square < high**2:
                    break
        return total, None

    return run


def openmm_cluster(start, dt):
    """Reduced units stand for nm, kJ/mol and ps. It steps 500 times between looks at the atoms."""
    import openmm

    system, pairs = openmm.System(), openmm.NonbondedForce()
    for _ in start:
        system.addParticle(1.0)
        pairs.addParticle(0.0, 1.0, 1.0)
    system.addForce(pairs)
    integrator = openmm.BrownianIntegrator(0.2 / 0.0083144626, 0.2, dt)  # so that D is 1
    platform = openmm.Platform.getPlatformByName("CPU")
    context = openmm.Context(system, integrator, platform, {"Threads": "1"})

    def run(steps):
        context.setPositions(start)
        for _ in range(batches := -(-steps // 500)):
            integrator.step(500)
            context.getState(getPositions=True)
        return 500 * batches, None

    return run


def numba_inertial(heun):
    @jit
    def loop(walkers, dt, rng):
        times, spread, total = np.empty(walkers), math.sqrt(2 * dt), 0
        for walker in range(walkers):
            x, v, steps = -1.0, 0.0, 0
            while x < 0.8:
                push = 12 * x * (1 - x * x) - v
                y, w = x + v * dt, v + push * dt + spread * rng.standard_normal()
                if heun:
                    y, w = y + (w - v) * dt / 2, w + (12 * y * (1 - y * y) - w - push) * dt / 2
                x, v, steps = y, w, steps + 1
            times[walker] = steps * dt
            total += steps
        return total, times

    return loop


def pyddm_cdfs(dt, dx, times):
    """Of each bound, for a leak and bounds that collapse. It takes its own solver in C."""
    import pyddm

    model = pyddm.Model(
        drift=pyddm.DriftLinear(drift=1.2, x=-0.5, t=0),
        noise=pyddm.NoiseConstant(noise=1),
        bound=pyddm.BoundCollapsingExponential(B=1, tau=1),
        dt=dt,
        dx=dx,
        T_dur=2,
    )
    solution = model.solve()
    return np.array(
        [np.interp(times, solution.t_domain, solution.cdf(c)) for c in ("correct", "error")]
    )
